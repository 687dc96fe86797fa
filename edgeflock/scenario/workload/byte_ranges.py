"""Makes each byte range of a file an item of its own, as a cache that keeps slices does.

Two requests for different parts of one file share no bytes, so the second is no hit. Where a row
gives its range, the range becomes part of the item's name, as in "/game.pak bytes=0-1048575", and
the item is no larger than the range. Ranges that overlap are different items all the same.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats
from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.table import InputTable

RANGE_ROLES = ("range", "range_start", "range_end")
RANGE_MARK = " bytes="
_PARTIAL_CONTENT = 206


def with_ranges(table: InputTable, size: Floats) -> tuple[InputTable, Floats]:
    """The table with its items named by range, and their sizes. Its `status` is a number or NaN.

    The status of a row that gives its range becomes 200, since that row has all of its item.
    """
    if "range" in table and table.text("range").str.contains(r"\d").any():
        text = table.text("range")
    else:
        # Logs write -1 where there is no range.
        first, last = (table.text(role).str.extract(r"^(\d+)$") for role in RANGE_ROLES[1:])
        text = first + "-" + last.fill_null("")
    parts = text.str.extract_groups(f"^{http.BYTE_RANGE}$").struct.unnest().to_dict().values()
    first, last, total, further = parts
    start, end, whole = (
        each.cast(pl.Float64, strict=False).to_numpy() for each in (first, last, total)
    )
    status = table.frame["status"].to_numpy()
    # A server may answer a request for a range with the whole file.
    given = ~(np.isnan(start) & np.isnan(end)) & (np.isnan(status) | (status == _PARTIAL_CONTENT))
    several = further.is_not_null().to_numpy()
    part = given & (several | ~((start == 0) & (np.isnan(end) | (end + 1 >= whole))))
    # "-500" is the last 500 bytes.
    length = np.where(np.isnan(start), end, end - start + 1)
    length = np.where(part & ~several & (length > 0), length, np.nan)
    item = table.text("item")
    named = item + RANGE_MARK + first + "-" + last + further.fill_null("")
    frame = table.frame.with_columns(
        item=named.zip_with(pl.Series(part), item), status=np.where(given, 200.0, status)
    )
    return replace(table, frame=frame), np.fmin(np.where(size > 0, size, np.nan), length)
