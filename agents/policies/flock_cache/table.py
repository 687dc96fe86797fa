"""A hash table of the items that a node has heard of, with what it knows of each.

An item has one row, which stays the same until the item is forgotten. Rows are found by open
addressing, and nothing is ever deleted from the buckets: forgetting, which is rare and takes many
rows at once, builds them anew. Which sites hold an item is a row of bits beside it, as wide as the
group needs.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeflock.agents.policies.flock_cache.constants import FOREVER, TIME_SCALES
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel, trailing_zeros

NO_ROW = NO_ITEM = NOT_HELD = NO_SITE = -1
_GOLDEN_RATIO = -0x61C8864680B583EB
"""2**64 over the golden ratio, as a signed number, for Fibonacci hashing."""

Record = Any
"""One element of a structured array."""
Records = NDArray[Any]
ROW = np.dtype(
    [
        ("item", "i8"),
        ("size", "f8"),
        ("group_expires", "f8"),  # when the last of the announced copies does
        ("lifetime", "f4"),
        ("counts", "f4", (TIME_SCALES,)),  # the group's requests; see popularity.py
        ("heard", "f4"),  # reported requests that are not in `counts` yet
        ("heap_index", "i4"),  # or `NOT_HELD`
        ("popularity_class", "i1"),  # 0 before any count
        ("own_level", "i1"),  # of `own_count`; 0 if it was never asked for here
        ("announced", "?"),  # whether the group was last told that this site holds it
        ("unreported", "i4"),  # this site's requests since its last report
        ("own_count", "f4"),  # this site's requests, decayed up to `last_request`
        ("last_request", "i8"),  # counted in this site's requests
        ("expires", "f8"),  # when this site's copy does
        ("own_saving", "f4"),  # see `valuation.update_savings`
        ("peer_saving", "f4"),
    ],
    align=True,
)
_BLANK = np.zeros(1, ROW)
_BLANK["item"], _BLANK["heap_index"] = NO_ITEM, NOT_HELD
_BLANK["lifetime"] = _BLANK["group_expires"] = FOREVER


class ItemTable(NamedTuple):
    """The flags that each slot scans lie outside the rows."""

    rows: Records
    holders: NDArray[np.uint8]
    """`[row, position // 8]`: a bit for each site of the group that has announced a copy."""
    to_report: Bools
    """Whether the item was asked for here, or came or went, since the last report."""
    in_news: Bools
    """Whether a report has named it since the last slot's start."""
    buckets: NDArray[np.int32]
    spare: NDArray[np.int32]
    """How many rows are free, and then those rows."""

    @classmethod
    def of(cls, rows: int, sites: int) -> "ItemTable":
        flags, unused = np.zeros(0, bool), np.zeros(0, np.int32)
        holders = np.zeros((0, holder_bytes(sites)), np.uint8)
        return cls(_BLANK[:0], holders, flags, flags, unused, unused).grown(rows)

    @property
    def used(self) -> int:
        return len(self.rows) - int(self.spare[0])

    def grown(self, length: int) -> "ItemTable":
        columns = []
        for column in self.rows, self.holders, self.to_report, self.in_news:
            columns.append(np.zeros((length, *column.shape[1:]), column.dtype))
            columns[-1].view(np.uint8)[: len(column.view(np.uint8))] = column.view(np.uint8)
        _as_bytes(columns[0])[len(self.rows) :] = _as_bytes(_BLANK)
        buckets = np.empty(1 << (2 * length - 1).bit_length(), np.int32)
        table = ItemTable._make([*columns, buckets, np.zeros(length + 1, np.int32)])
        index_rows(table)
        return table

    def forget(self, rows: Ints) -> None:
        _as_bytes(self.rows)[rows] = _as_bytes(_BLANK)
        self.holders[rows] = self.to_report[rows] = self.in_news[rows] = False
        index_rows(self)


def _as_bytes(rows: Records) -> NDArray[np.uint8]:
    """NumPy copies these many times faster than it does records."""
    return rows.view(np.uint8).reshape(-1, ROW.itemsize)


def holder_bytes(sites: int) -> int:
    return (sites + 7) // 8


def bytes_a_row(sites: int) -> int:
    """At most: the row, its holders, two flags, four buckets, and places in `spare` and a heap."""
    return ROW.itemsize + holder_bytes(sites) + 2 + 4 * 4 + 4 + 16


@inner_kernel
def _first_bucket(table: ItemTable, item: int) -> int:
    return (item * _GOLDEN_RATIO >> 32) & (len(table.buckets) - 1)


@inner_kernel
def preload(table: ItemTable, entries: Records) -> int:
    """Reads the likely rows of some items, so that the processor fetches them all at once.

    A search waits for memory at each step. This loop has no branch, and so does not. Store the
    result somewhere, or the compiler will drop the reads.
    """
    read = 0
    for entry in entries:
        row = table.rows[table.buckets[_first_bucket(table, entry["item"])]]
        read ^= row["item"] ^ row["heap_index"]
    return read


@inner_kernel
def _bucket(table: ItemTable, item: int) -> int:
    """Where `item` is, or would go."""
    at, last = _first_bucket(table, item), len(table.buckets) - 1
    while table.buckets[at] != NO_ROW and table.rows[table.buckets[at]]["item"] != item:
        at = (at + 1) & last
    return at


@leaf_kernel
def find(table: ItemTable, item: int) -> int:
    """The row of `item`, or `NO_ROW`."""
    return int(table.buckets[_bucket(table, item)])


@inner_kernel
def find_or_add(table: ItemTable, item: int, size: float) -> int:
    """The row of `item`, or `NO_ROW` if the table is full. A held item keeps its size."""
    at = _bucket(table, item)
    if table.buckets[at] == NO_ROW:
        if table.spare[0] == 0:
            return NO_ROW
        table.buckets[at] = table.spare[table.spare[0]]
        table.spare[0] -= 1
        table.rows[table.buckets[at]]["item"] = item
    if table.rows[table.buckets[at]]["heap_index"] == NOT_HELD:
        table.rows[table.buckets[at]]["size"] = size
    return int(table.buckets[at])


@leaf_kernel
def add_all(table: ItemTable, items: Ints, sizes: Floats, rows: Ints) -> int:
    """Writes each item's row to `rows`, until the table is full. Returns how many it did."""
    for entry in range(len(items)):
        rows[entry] = find_or_add(table, items[entry], sizes[entry])
        if rows[entry] == NO_ROW:
            return entry
    return len(items)


@leaf_kernel
def index_rows(table: ItemTable) -> None:
    """Fills `buckets` and `spare` from the rows."""
    for at in range(len(table.buckets)):
        table.buckets[at] = NO_ROW
    table.spare[0] = 0
    for number in range(len(table.rows) - 1, -1, -1):
        if table.rows[number]["item"] == NO_ITEM:
            table.spare[0] += 1
            table.spare[table.spare[0]] = number
        else:
            table.buckets[_bucket(table, table.rows[number]["item"])] = number


@inner_kernel
def is_holder(table: ItemTable, number: int, site: int) -> bool:
    return bool(int(table.holders[number, site >> 3]) >> (site & 7) & 1)


@inner_kernel
def set_holder(table: ItemTable, number: int, site: int, holds: bool) -> None:
    others = int(table.holders[number, site >> 3]) & ~(1 << (site & 7))
    table.holders[number, site >> 3] = others | int(holds) << (site & 7)


@inner_kernel
def next_holder(table: ItemTable, number: int, start: int) -> int:
    """The first position from `start` on that holds the item of a row, or `NO_SITE`."""
    for byte in range(start >> 3, table.holders.shape[1]):
        first = max(start, 8 * byte)
        bits = int(table.holders[number, byte]) >> (first & 7)
        if bits:
            return first + trailing_zeros(bits)
    return NO_SITE
