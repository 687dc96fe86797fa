"""What other machines must share with this one: the same build, and the users' own code.

A build is a digest of the source of the packages that decide a run's results. Machines of a cluster
must have the same, and a checkpoint of another build is not resumed. A user's policy is not
installed on the other machines, so it travels by cloudpickle, together with the text of the modules
beside it. Workers unpickle this, which is why only holders of the cluster's token may reach them.
"""

from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle

from edgeflock.model.errors import InputError
from edgeflock.runtime import user_modules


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
    return bytes(cloudpickle.dumps(_WithModules(user_modules.known(), packed)))


class _WithModules:
    """Unpickles as the work that it holds, once the user's modules can be imported."""

    def __init__(self, modules: dict[str, user_modules.Source], packed: bytes) -> None:
        self._arguments = modules, packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, self._arguments


def _load(modules: dict[str, user_modules.Source], packed: bytes) -> Any:
    user_modules.install(modules)
    return cloudpickle.loads(packed)
