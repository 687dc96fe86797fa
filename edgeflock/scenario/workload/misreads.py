"""Finds the signs that a log was read wrongly, and the times that cannot belong to it."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from edgeflock.model.arrays import Bools, Floats
from edgeflock.scenario.workload.names import NameColumn

_HOUR, _DAY, _YEAR = 3600, 86_400, 365 * 86_400
# In fewer rows than this, names may all differ, or all agree, by chance.
_TELLING_ROWS = 20
_TELLING_ROWS_FOR_ITEMS = 100


def far_times(time: Floats) -> tuple[Bools, Bools]:
    """The times that are so far from the rest as to be wrong, and those that are only suspect.

    The rest are all but the earliest and the latest 1%; in a short log, 10% or 5 rows.
    """
    few = max(len(time) // 100, min(len(time) // 10, 5))
    low, high = np.partition(time, (few, len(time) - 1 - few))[[few, -1 - few]]

    def beyond(gap: float) -> Bools:
        return np.asarray((time < low - gap) | (time > high + gap))

    wrong = beyond(max(20 * (high - low), 30 * _DAY))
    if low > 20 * _YEAR:
        # A clock that was never set starts in 1970.
        wrong |= time < _YEAR
    return wrong, beyond(max(3 * (high - low), _HOUR)) & ~wrong


def show_time(seconds: float) -> str:
    """A date where the number can be one, as the seconds since 1970."""
    if not _YEAR <= seconds < 8000 * _YEAR:
        return f"{seconds:.12g} s"
    moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)
    return f"{moment:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").removesuffix(".") + " UTC"


def range_warnings(name: str, items: NameColumn, partial: Bools) -> Iterator[str]:
    """`partial` marks the 206 replies that do not say which range they hold."""
    if not partial.any():
        return
    # An item that is asked for once has one range, whichever that is.
    if (unsure := partial & (np.bincount(items.code) > 1)[items.code]).any():
        yield (
            f"{name}: {unsure.sum():,} replies, such as one for "
            f"{items.names[int(items.code[unsure.argmax()])][:80]!r}, are parts of a file (206), "
            "and no range is used. All parts of a file count as one item, which overstates hits. "
            "Log the Range header, or name its field with workload.requests.columns.range. Beside "
            "a table of items, ranges are not used."
        )


def misread_warnings(
    name: str, rows: int, requests: int, users: int, items: pl.Series
) -> Iterator[str]:
    """`users` counts the distinct users in the log, and `items` has the distinct items."""
    key = "workload.requests.columns"
    if (cut := items.str.ends_with("?").sum()) > max(len(items) / 100, 1):
        yield (
            f'{name}: {cut:,} items end in "?", so URLs that differ in their query are one item. '
            "Squid logs whole URLs with `strip_query_terms off`."
        )
    if len(items) == rows == requests >= _TELLING_ROWS_FOR_ITEMS:
        yield (
            f"{name}: no item is asked for twice. If the column that was taken for the item "
            f"numbers the rows, set {key}.item."
        )
    if users == 1 and rows >= _TELLING_ROWS:
        yield (
            f"{name}: every request is from one user. If that is a load balancer, log the "
            f"X-Forwarded-For header; if another field names the client, set {key}.user."
        )
    if users == rows >= _TELLING_ROWS:
        yield (
            f"{name}: there are as many users as rows. If the field that was taken for the user "
            f"is a time or a request's id, set {key}.user."
        )
