"""Tells the columns of a table without a header, where their content leaves little doubt.

Each layout that is known has a test of what every one of its columns must hold. Numbers alone prove
little, so a layout that fits but is not confirmed, say by items that repeat with one size each,
comes with a doubt, which the reader turns into a warning.
"""

import re
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from edgeflock.scenario.reading.column_sample import CLOCK, DATE, NUMBER, ColumnSample
from edgeflock.scenario.reading.formats.link_list import could_be_ends, links_meet
from edgeflock.scenario.reading.layouts import LINKS, NETWORK, REQUESTS, USERS, Layout

_EPOCH = r"\d{9,10}(\d{3})?(\.\d+)?"
_FRACTION = r"-?\d*[.,]\d+"
_RATING = r"(\d|10)(\.\d)?"
_TWITTER_OPERATIONS = "gets?|set|add|replace|cas|append|prepend|delete|incr|decr"
_LOG = {
    "item": r"(/|https?://).*",
    "date": DATE,
    "time": rf"{CLOCK}|\[?{DATE}[T :]{CLOCK}.*|{_EPOCH}",
    "method": "GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH",
    "status": r"(20[0-6]|30[0-8]|4[0-3]\d|499|50\d)(\.0| [A-Za-z -]+)?|-",
}
# Whole numbers up to this are likelier ratings, counts or kinds than sizes.
_SMALL = 10

Column = Sequence[str]


class Guess(NamedTuple):
    roles: dict[str, int]
    doubt: str = ""
    """Why the columns may be others."""


def guess_roles(layout: Layout, rows: list[list[str]], separator: str | None) -> Guess:
    """Its roles are empty if the columns cannot be told."""
    columns: list[Column] = list(zip(*rows, strict=True))
    if layout is REQUESTS:
        spaced = separator in (" ", "\t")
        known = _ratings(columns, separator) or _twitter(columns) or (spaced and _trace(columns))
        return known or Guess(_paths(columns) or _log(columns))
    if layout is LINKS:
        return Guess(_links(columns))
    roles = _positions(columns) if layout in (NETWORK, USERS) else {}
    if not roles and layout is NETWORK and len(columns) > 1:
        # With commas, "a,3" is likelier a site and its capacity than a link.
        spaced = separator in (" ", "\t") and _all(columns[0], NUMBER) == _all(columns[1], NUMBER)
        chained = not _all(columns[1], NUMBER) and bool(set(columns[0]) & set(columns[1]))
        if (spaced or chained) and could_be_ends(columns[0], columns[1], separator == " "):
            loose = separator == " " or _all(columns[0], NUMBER)
            apart = loose and not links_meet(columns[0], columns[1])
            return Guess(_links(columns), "few names or none stand at both ends of links" * apart)
    return Guess(roles)


def has_positions(rows: list[list[str]]) -> bool:
    """Whether two columns side by side hold what may be degrees of latitude and longitude."""
    degrees = [_all(each, r"-?1?\d?\d\.\d{3,}") for each in zip(*rows, strict=False)]
    return any(degrees[at] and degrees[at + 1] for at in range(len(degrees) - 1))


def _all(column: Column, pattern: str) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in column)


def _ratings(columns: list[Column], separator: str | None) -> Guess | None:
    """MovieLens's layout: a user, an item, a rating out of five or ten, and a time."""
    if len(columns) != 4 or not (_all(columns[2], _RATING) and _all(columns[3], _EPOCH)):
        return None
    users, items, ratings = (ColumnSample(each) for each in columns[:3])
    if any(each.holds(_FRACTION) or not each.names for each in (users, items)):
        return None
    roles = {"user": 0, "item": 1, "time": 3}
    if max(ratings.numbers) <= 1:
        return Guess(roles, "the third holds no ratings, as it does in MovieLens's layout")
    if separator != "::" and not (users.numbers and items.numbers):
        return Guess(roles, "some tables of ratings have the item first")
    return Guess(roles, "" if users.repeats or items.repeats else "no user or item repeats")


def _twitter(columns: list[Column]) -> Guess | None:
    if len(columns) == 7 and _all(columns[5], _TWITTER_OPERATIONS) and _all(columns[0], NUMBER):
        return Guess({"time": 0, "item": 1, "size": 3, "user": 4, "method": 5})
    return None


def _trace(columns: list[Column]) -> Guess | None:
    """A time, an item and a size. Traces for learned caches add further numbers."""
    if len(columns) < 3 or not (_all(columns[0], NUMBER) and _all(columns[2], r"-?\d+|-")):
        return None
    time, size = ColumnSample(columns[0]), ColumnSample(columns[2], columns[1])
    if _all(columns[2], _EPOCH) or all(_all(each, _FRACTION) for each in columns[:2]):
        return None
    in_order = time.rising or time.distinct == 1
    if features := columns[3:]:
        sound = in_order and size.follows_item is not False and not _all(columns[2], _LOG["status"])
        later_times = any(_all(each, _EPOCH) for each in features) and not time.moments
        if later_times or not (sound and all(_all(each, NUMBER) for each in features)):
            return None
    doubts = {
        "the items are fractions": _all(columns[1], _FRACTION),
        "the times are not in order": not (in_order or time.moments),
        "an item's size changes from row to row": size.follows_item is False,
        "the sizes are very small": size.distinct > 1 and max(size.numbers, default=0) <= _SMALL,
        "the sizes look like statuses": size.holds(_LOG["status"]),
        "no item is seen to keep its size": size.follows_item is None and not time.moments,
    }
    doubt = next((why for why, found in doubts.items() if found), "")
    return Guess({"time": 0, "item": 1, "size": 2}, doubt)


def _paths(columns: list[Column]) -> dict[str, int]:
    is_item = len(columns) == 1 and _all(columns[0], r"\d+|(/|https?://).*")
    return {"item": 0} if is_item and not any(re.search(r"\s\d+$", c) for c in columns[0]) else {}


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
    numeric = [at for at, column in enumerate(columns) if _all(column, rf"({NUMBER})?")]
    numeric = [at for at in numeric if any(columns[at])]
    if len(numeric) != 2 or any(_all(columns[at], r"-?\d*") for at in numeric):
        return {}
    sizes = [
        (median(abs(float(cell.replace(",", "."))) for cell in columns[at] if cell), at)
        for at in numeric
    ]
    (small, latitude), (large, longitude) = sorted(sizes)
    return {"latitude": latitude, "longitude": longitude} if small <= 90 < large <= 180 else {}
