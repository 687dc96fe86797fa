"""A bounded hash table of the items that a node has heard of, with what it knows of each."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel

TIME_SCALES = 6
FIRST_ROWS = 1024

Row = Any
"""One record of `ROW`."""
ROW = np.dtype(
    [
        ("item", "i8"),  # -1 in a free row
        ("size", "f8"),
        ("holders", "i8"),  # a bit for each nearby site that announced a copy
        ("counts", "f4", (TIME_SCALES,)),  # pooled requests; see `Popularity`
        ("group", "i1"),  # which weights turn `counts` into a rate; 0 before any count
        ("primary", "i1"),  # the position of the holder that is credited with the origin's traffic
        ("level", "i1"),  # of `own_count`; 0 if it was never asked for here
        ("place", "i4"),  # in the heap of held items, or -1
        ("last", "i8"),  # the number of this site's last request for it
        ("own_count", "f4"),  # this site's requests, decayed up to `last`
        ("own_saving", "f4"),  # see `valuation.update_savings`
        ("peer_saving", "f4"),
        ("forecast", "f4"),  # the share of this site's requests that its forecaster expects
    ],
    align=True,
)
_BLANK = np.zeros(1, ROW)
_BLANK["item"] = _BLANK["primary"] = _BLANK["place"] = -1


class ItemArrays(NamedTuple):
    """An `ItemTable` as kernels take it. Columns that each slot scans lie outside the records."""

    rows: NDArray[Any]
    buckets: NDArray[np.int32]
    """Open addressing: a row, or -1."""
    spare: NDArray[np.int32]
    """How many rows are free, and then those rows."""
    heard: NDArray[np.float32]
    """Requests that were reported, and are not in `counts` yet."""
    asked: NDArray[np.int32]
    """This site's requests since its last report."""
    changed: Bools
    """Whether its counts or holders have changed since the last slot's start."""
    announced: Bools
    """Whether this site's peers were last told that it holds the item."""


class ItemTable:
    """Gives each item a row, which stays the same until the item is forgotten."""

    def __init__(self) -> None:
        self._records = np.zeros(0, np.uint8)
        self._columns: tuple[Any, ...] = tuple(np.zeros(0, k) for k in ("f4", "i4", "?", "?"))
        self.grow(FIRST_ROWS)

    @property
    def rows(self) -> NDArray[Any]:
        # Saved state holds plain arrays only.
        return self._records.view(ROW)

    @property
    def arrays(self) -> ItemArrays:
        return ItemArrays(self.rows, self._buckets, self._spare, *self._columns)

    @property
    def used(self) -> int:
        return len(self) - int(self._spare[0])

    def __len__(self) -> int:
        return len(self._spare) - 1

    def rows_of(self, items: Ints) -> Ints:
        """Each item's row, or -1."""
        rows = np.empty(len(items), np.int64)
        find_all(self.arrays, items, rows)
        return rows

    def grow(self, rows: int) -> None:
        blank = np.tile(_BLANK.view(np.uint8), rows - len(self.rows))
        self._records = np.concatenate((self._records, blank))
        self._columns = tuple(np.pad(column, (0, rows - len(column))) for column in self._columns)
        self._index()

    def forget(self, rows: Ints) -> None:
        self.rows[rows] = _BLANK
        for column in self._columns:
            column[rows] = 0
        self._index()

    def _index(self) -> None:
        rows = self.rows
        free = np.flatnonzero(rows["item"] < 0)[::-1]
        self._spare = np.zeros(len(rows) + 1, np.int32)
        self._spare[0], self._spare[1 : len(free) + 1] = len(free), free
        self._buckets = np.full(1 << (2 * len(rows) - 1).bit_length(), -1, np.int32)
        _fill_buckets(self.arrays)


@inner_kernel
def _bucket(table: ItemArrays, item: int) -> int:
    """Where `item` is, or would go."""
    last = len(table.buckets) - 1
    # Fibonacci hashing: the constant is 2**64 over the golden ratio.
    at = (item * -0x61C8864680B583EB >> 32) & last
    while table.buckets[at] >= 0 and table.rows[table.buckets[at]]["item"] != item:
        at = (at + 1) & last
    return at


@inner_kernel
def find(table: ItemArrays, item: int) -> int:
    """The row of `item`, or -1."""
    return int(table.buckets[_bucket(table, item)])


@inner_kernel
def find_or_add(table: ItemArrays, item: int, size: float) -> int:
    """The row of `item`, or -1 if it is new and the table is full. A held item keeps its size."""
    at = _bucket(table, item)
    if table.buckets[at] < 0:
        if table.spare[0] == 0:
            return -1
        table.buckets[at] = table.spare[table.spare[0]]
        table.spare[0] -= 1
        table.rows[table.buckets[at]]["item"] = item
    if table.rows[table.buckets[at]]["place"] < 0:
        table.rows[table.buckets[at]]["size"] = size
    return int(table.buckets[at])


@leaf_kernel
def find_all(table: ItemArrays, items: Ints, rows: Ints) -> None:
    for entry in range(len(items)):
        rows[entry] = find(table, items[entry])


@leaf_kernel
def add_all(table: ItemArrays, items: Ints, sizes: Floats, rows: Ints) -> int:
    """Writes each item's row to `rows`, until the table is full. Returns how many it did."""
    for entry in range(len(items)):
        rows[entry] = find_or_add(table, items[entry], sizes[entry])
        if rows[entry] < 0:
            return entry
    return len(items)


@leaf_kernel
def _fill_buckets(table: ItemArrays) -> None:
    for row in range(len(table.rows)):
        if table.rows[row]["item"] >= 0:
            table.buckets[_bucket(table, table.rows[row]["item"])] = row
