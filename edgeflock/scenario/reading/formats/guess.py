"""Tells the columns of a table without a header, where their content leaves little doubt."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from edgeflock.scenario.reading.layouts import LINKS, NETWORK, REQUESTS, USERS, Layout

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_DATE = r"\w{1,9}[-/. ]\w{1,9},?[-/. ]\d{2,4}"
_CLOCK = r"\d\d?:\d\d(:\d\d\S*)?"
_EPOCH = r"\d{9,10}(\d{3})?(\.\d+)?"
_TWITTER_OPERATIONS = "gets?|set|add|replace|cas|append|prepend|delete|incr|decr"
_LOG = {
    "item": r"(/|https?://).*",
    "date": _DATE,
    "time": rf"{_CLOCK}|\[?{_DATE}[T :]{_CLOCK}.*|{_EPOCH}",
    "method": "GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH",
    "status": r"(20[0-6]|30[0-8]|4[0-3]\d|499|50\d)(\.0| [A-Za-z -]+)?|-",
}

Column = Sequence[str]


def guess_roles(layout: Layout, rows: list[list[str]], separator: str | None) -> dict[str, int]:
    """Empty if the columns cannot be told."""
    columns: list[Column] = list(zip(*rows, strict=True))
    if layout is REQUESTS:
        return _trace(columns, separator) or _log(columns)
    if layout is LINKS:
        return _links(columns)
    roles = _positions(columns) if layout in (NETWORK, USERS) else {}
    if not roles and layout is NETWORK and len(columns) > 1:
        # With commas, "a,3" is likelier a site and its capacity than a link.
        spaced = separator in (" ", "\t") and _all(columns[0], NUMBER) == _all(columns[1], NUMBER)
        chained = not _all(columns[1], NUMBER) and bool(set(columns[0]) & set(columns[1]))
        return _links(columns) if spaced or chained else {}
    return roles


def _all(column: Column, pattern: str | re.Pattern[str]) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in column)


def _trace(columns: list[Column], separator: str | None) -> dict[str, int]:
    if len(columns) == 4 and _all(columns[2], r"[0-5](\.[05])?") and _all(columns[3], _EPOCH):
        return {"user": 0, "item": 1, "time": 3}
    if len(columns) == 7 and _all(columns[5], _TWITTER_OPERATIONS) and _all(columns[0], NUMBER):
        return {"time": 0, "item": 1, "size": 3, "user": 4, "method": 5}
    if len(columns) >= 3 and separator in (" ", "\t"):
        time, _, size, *features = columns
        # Traces for learned caches add numbers. Their times rise, and an item has one size.
        plain = not features or (_all(time, r"\d+(\.\d+)?") and _is_trace(columns))
        if plain and _all(time, NUMBER) and _all(size, r"-?\d+|-") and not _all(size, _EPOCH):
            return {"time": 0, "item": 1, "size": 2}
    return {"item": 0} if len(columns) == 1 and _all(columns[0], r"\d+|/\S*") else {}


def _is_trace(columns: list[Column]) -> bool:
    time, item, size, *features = columns
    rising = all(float(a) <= float(b) for a, b in pairwise(time))
    one_size = len(set(zip(item, size, strict=True))) <= 1.1 * len(set(item))
    statuses = _all(size, _LOG["status"])
    return rising and one_size and not statuses and all(_all(each, NUMBER) for each in features)


def _log(columns: list[Column]) -> dict[str, int]:
    roles: dict[str, int] = {}
    for role, pattern in _LOG.items():
        fitting = [
            at
            for at, column in enumerate(columns)
            if at not in roles.values()
            and sum(bool(re.fullmatch(pattern, cell)) for cell in column) >= 0.9 * len(column)
            and re.fullmatch(pattern, column[0])
        ]
        if len(fitting) > 1 and role != "status":
            return {}
        if fitting:
            roles[role] = fitting[0]
    if "status" in roles and roles["status"] + 2 == len(columns):
        roles["size"] = len(columns) - 1
    else:
        # Only the size after it shows that a column of such numbers is a status.
        roles.pop("status", None)
    spare = [at for at in range(len(columns)) if at not in roles.values()]
    if "item" not in roles or not roles.keys() & {"date", "time"}:
        return {}
    if len(spare) == 1 and spare[0] < roles["item"]:
        roles["user"] = spare.pop()
    return {} if spare else roles


def _links(columns: list[Column]) -> dict[str, int]:
    ends = {"source": 0, "target": 1}
    headed = len(columns[0]) > 1 and _all(columns[0][1:], NUMBER) and not _all(columns[0], NUMBER)
    if headed and not any(columns[0][0] in column for column in columns[1:]):
        return {}
    if len(columns) == 2 or (len(columns) == 3 and _all(columns[2], "{}")):
        return ends
    return ends | {"latency": 2} if len(columns) == 3 and _all(columns[2], NUMBER) else {}


def _positions(columns: list[Column]) -> dict[str, int]:
    """Two columns of degrees, of which one passes 90 and so is the longitude, beside text."""
    numeric = [at for at, column in enumerate(columns) if _all(column, rf"({NUMBER.pattern})?")]
    numeric = [at for at in numeric if any(columns[at])]
    if len(numeric) != 2 or any(_all(columns[at], r"-?\d*") for at in numeric):
        return {}
    sizes = [
        (median(abs(float(cell.replace(",", "."))) for cell in columns[at] if cell), at)
        for at in numeric
    ]
    (small, latitude), (large, longitude) = sorted(sizes)
    return {"latitude": latitude, "longitude": longitude} if small <= 90 < large <= 180 else {}
