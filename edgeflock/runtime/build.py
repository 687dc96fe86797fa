"""What other machines must share with this one: the same build, and the users' own code."""

from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path

import cloudpickle

from edgeflock.model.errors import InputError


@cache
def build_id() -> str:
    """Tells apart installations whose agents might behave, or keep their state, differently."""
    digest = sha256()
    for package in ("agents", "coordinator", "crypto", "emulation", "model", "protocol", "runtime"):
        folder = Path(import_module(f"edgeflock.{package}").__path__[0])
        for file in sorted(folder.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def check_build(build: str, machine: str = "A machine") -> None:
    if build != build_id():
        raise InputError(
            f"{machine} has another version of edgeflock (build {build}) than this one "
            f"({build_id()}). Install the same on every machine."
        )


def for_workers(work: object) -> bytes:
    """`work`, with any policy or forecaster of a user's in it, for Ray's workers to load."""
    try:
        packed: bytes = cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(
            f"A policy or forecaster cannot be sent to Ray's workers: {error}. Create such "
            "objects when the first slot begins, and not in __init__."
        ) from None
    return packed
