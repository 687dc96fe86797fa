"""A scenario as written: its TOML, the changes made to it, and what is wrong with it.

A document is the plain dictionary that TOML gives, and three steps lead to settings.
`read_document` parses a file, and lays its tables over those of the built-in scenario that it
`extends`. `overridden` applies each `--set` to a copy. `validated` checks the result against
`Settings`, and turns the first error into a message that names the key and the cure.
"""

import re
import tomllib
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.keys.settings import File, Settings, UnknownKey
from edgeflock.scenario.reading.files import BUILT_IN
from edgeflock.scenario.reading.text import decode

Document = dict[str, Any]

_ENDS = {"min": "0", "max": "1"}


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def locate(source: str | Path) -> Path:
    """The file of a built-in name, of a path, or the `scenario.toml` of a folder."""
    if source in built_in_names():
        return BUILT_IN / f"{source}.toml"
    path = Path(source)
    try:
        path = path / "scenario.toml" if path.is_dir() else path
        if path.is_file():
            return path
    except (OSError, ValueError):
        pass
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{path}: no such file. Check the path, or make one with edgeflock init.")
    cure = suggest(str(source), built_in_names())
    raise InputError(f"{str(source)!r} is neither a file nor a built-in scenario. {cure}")


def read_document(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            content = file.read(limits.SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Make it readable.") from None
    limits.at_most(limits.SCENARIO_BYTES, len(content), "bytes", str(path), "Is it a scenario?")
    try:
        # Text copied from a web page has no-break spaces.
        text = decode(content).replace("\u00a0", " ")
        document = _toml(text, str(path))
    except UnicodeError as error:
        raise InputError(f"{path}: {error}. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path}: {error}. A scenario is TOML: key = value, with text in "straight quotes", '
            "a point in decimals, and / in paths."
        ) from None
    if (base := document.pop("extends", None)) is None:
        return document
    if base not in built_in_names():
        cure = suggest(str(base), built_in_names())
        raise InputError(f"{path}: extends: {base!r} is not a built-in scenario. {cure}")
    whole = read_document(locate(base))
    # A built-in's own files are not beside the file that extends it.
    for key, value in whole.get("workload", {}).items():
        if isinstance(value, str) and (BUILT_IN / value).is_file():
            whole["workload"][key] = str(BUILT_IN / value)
    for name, table in document.items():
        both = isinstance(table, dict) and isinstance(whole.get(name), dict)
        whole[name] = whole[name] | table if both else table
    return whole


def _toml(text: str, place: str) -> Document:
    limits.check_nesting(text, place)
    # The parser takes quadratic time over a long dotted key.
    keys = re.findall(r"(?m)(?:^|[{,])[^\n=,{#]*", text)
    dots = max((key.count(".") for key in keys), default=0)
    limits.at_most(limits.NESTING, dots, "levels of nesting", place, "Flatten it.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except (ValueError, RecursionError):
        raise InputError(f"{place}: a value is too long to read. Shorten it.") from None


def overridden(document: Document, overrides: Iterable[str]) -> Document:
    """A copy with each "table.key=value" applied. A value is TOML if it can be, and else text."""
    document = deepcopy(document)
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        path = key.split(".")
        if not equals or not all(path) or len(path) > limits.NESTING:
            raise InputError(f"--set {override!r}: write it as table.key=value, as in run.seed=2.")
        try:
            value = _toml(f"value = {text}", f"--set {key}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        _put(document, path, value, key)
    return document


def _put(into: Any, path: list[str], value: Any, key: str) -> None:
    step: Any = path[0]
    if isinstance(into, list):
        if path[0] not in map(str, range(len(into))):
            raise InputError(f"--set {key}: that list has {len(into)} entries, numbered from 0.")
        step = int(step)
    if len(path) == 1:
        into[step] = value
        return
    inner = into[step] if isinstance(into, list) else into.get(step)
    is_range = isinstance(inner, list) and len(inner) == 2
    if is_range and path[1] in _ENDS:
        path = [path[0], _ENDS[path[1]], *path[2:]]
    elif is_range and path[1] in ("mean", "deviation"):
        raise InputError(
            f"--set {key}: {path[0]} is the range {inner}, which has only a min and a max. For a "
            f"normal distribution set all of {path[0]}, as in {{mean=3,deviation=1}}."
        )
    elif isinstance(inner, str) and path[1] in File.model_fields:
        into[step] = {"file": inner}
    elif not isinstance(inner, dict) and not (isinstance(inner, list) and path[1].isdigit()):
        into[step] = {}
    _put(into[step], path[1:], value, key)


def validated(document: Document, place: str) -> Settings:
    try:
        return Settings.model_validate(document)
    except ValidationError as errors:
        error = errors.errors()[0]
    path = [str(step) for step in error["loc"] if not re.search(r"^<|\[", str(step))]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKey):
        path.append(cause.key)
    given = repr(error["input"])[:80]
    if cause:
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "it is missing. Add it."
    elif error["type"] == "model_type":
        problem = f"{given} cannot be used. It should be a table of keys."
    elif error["type"] == "list_type" and path == ["faults"]:
        problem = "each fault starts with [[faults]], in double brackets."
    else:
        problem = f"{given} cannot be used. {re.sub('^Input', 'It', error['msg'])}."
    raise InputError(f"{place}: {'.'.join(path)}: {problem}")
