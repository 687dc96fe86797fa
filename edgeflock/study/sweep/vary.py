"""Reads what a sweep varies, from `key=a,b,c` or from Python's values, as text for each key."""

import json
import re
from collections.abc import Iterable, Mapping
from itertools import islice

from edgeflock.model.errors import InputError

MOST_POINTS = 10_000

Varied = dict[str, list[str]]
Vary = Mapping[str, Iterable[object]] | Iterable[str]

_TOKEN = re.compile(r"\"(?:[^\"\\]|\\.)*+\"|'[^']*+'|.", re.DOTALL)
_OWN_OPTIONS = {"run.seed": "--repeats and --seed", "run.policies": "--policy"}


def varied(vary: Vary) -> Varied:
    """
    >>> varied(["workload.size=1,[1, 4]"]) == varied({"workload.size": [1, [1, 4]]})
    True
    """
    if isinstance(vary, Mapping):
        pairs = [(key, _listed(key, values)) for key, values in vary.items()]
    else:
        pairs = [_parsed(text) for text in ([vary] if isinstance(vary, str) else vary)]
    found: Varied = {}
    points = 1
    for key, values in pairs:
        place = f"--vary {key}"
        if "." not in key or "=" in key or not values or not all(values):
            raise InputError(
                f"{place}: write it as table.key=a,b,c or policy.parameter=a,b,c, with no value "
                "left empty."
            )
        if key in _OWN_OPTIONS:
            raise InputError(f"{place}: that key has its own option. Use {_OWN_OPTIONS[key]}.")
        if key in found:
            raise InputError(f"{place} is given twice. List all its values in one place.")
        if len(set(values)) < len(values):
            raise InputError(f"{place}: a value is given twice. List each once.")
        if (points := points * len(values)) > MOST_POINTS:
            raise InputError(f"{place}: the grid has more than {MOST_POINTS:,} points. Use fewer.")
        found[key] = values
    return found


def _parsed(text: str) -> tuple[str, list[str]]:
    """Cuts at the commas that are outside brackets and quotes."""
    key, _, listed = text.partition("=")
    values, depth = [""], 0
    for token in _TOKEN.findall(listed):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    if depth:
        raise InputError(f"--vary {key}: the brackets do not match. Write it as in [1,4],[1,8].")
    return key.strip(), [value.strip() for value in values]


def _listed(key: str, values: Iterable[object]) -> list[str]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"vary: {key} needs a list of values, not {values!r}.")
    given = islice(values, MOST_POINTS + 1)
    return [value if isinstance(value, str) else as_toml(value) for value in given]


def as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {as_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
