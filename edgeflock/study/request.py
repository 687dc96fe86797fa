"""A command's arguments, as a folder keeps them for --resume and for its report."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgeflock.records import folder

_OPTIONS: tuple[str, ...] = ("vary", "policy", "factor", "capacity", "storage-price", "target")
_OPTIONS += ("map", "set", "repeats", "budget", "tie", "seed", "data")


def request_of(given: Mapping[str, Any], resumed: Path | None, manifest: str) -> dict[str, Any]:
    """The arguments that were given, over those that the `resumed` folder began with."""
    earlier = resumed and folder.manifest_in(resumed, manifest)
    stated = {name: value for name, value in given.items() if value is not None}
    return {**(earlier or {}).get("request", {}), **stated}


def command_line(request: Mapping[str, Any], verb: str = "sweep") -> str:
    """The command that repeats a sweep or a run on one machine."""
    words = ["edgeflock", verb, request["scenario"]]
    for name in _OPTIONS:
        values = request.get(name, [])
        for value in values if isinstance(values, list) else [values]:
            words += [f"--{name}", str(value)]
    return shlex.join([*words, *(f"--{flag}" for flag in ("bound", "events") if request.get(flag))])
