"""Tells apart installations whose agents might behave, or keep their state, differently."""

from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path


@cache
def build_id() -> str:
    """A digest of the source that runs in actors."""
    digest = sha256()
    for package in ("agents", "coordinator", "crypto", "model", "protocol"):
        folder = Path(import_module(f"edgeflock.{package}").__path__[0])
        for file in sorted(folder.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]
