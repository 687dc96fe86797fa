"""A binary heap of the items that a site holds, the one worth least for each byte on top.

It is as long as the item table, so it never fills. An item that is taken out stays just past the
heap's end. So a caller can try evictions, and undo them with `put_back` if they do not pay.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock_cache.table import NOT_HELD, Records
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel


class Heap(NamedTuple):
    """Each row of the item table that is held has its position here in its `heap_index`."""

    row: Ints
    worth: Floats
    length: Ints
    """One number."""
    free: Floats
    """One number: the room that is left in the cache."""

    @classmethod
    def empty(cls) -> "Heap":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(1, np.int64), np.zeros(1))

    def grown(self, length: int) -> "Heap":
        row, worth = np.zeros(length, np.int64), np.zeros(length)
        row[: len(self.row)], worth[: len(self.row)] = self.row, self.worth
        return Heap(row, worth, self.length, self.free)


@inner_kernel
def sift(heap: Heap, rows: Records, index: int, number: int, worth: float) -> None:
    """Puts row `number` at `index`, and moves it up or down to where `worth` belongs."""
    while index > 0 and heap.worth[(index - 1) >> 1] > worth:
        index = _move(heap, rows, (index - 1) >> 1, index)
    while 2 * index + 1 < heap.length[0]:
        child = 2 * index + 1
        if child + 1 < heap.length[0] and heap.worth[child + 1] < heap.worth[child]:
            child += 1
        if heap.worth[child] >= worth:
            break
        index = _move(heap, rows, child, index)
    heap.row[index], heap.worth[index], rows[number]["heap_index"] = number, worth, index


@inner_kernel
def push(heap: Heap, rows: Records, number: int, worth: float) -> None:
    heap.length[0] += 1
    heap.free[0] -= rows[number]["size"]
    sift(heap, rows, heap.length[0] - 1, number, worth)


@leaf_kernel
def remove(heap: Heap, rows: Records, index: int) -> None:
    number, worth, last = heap.row[index], heap.worth[index], heap.length[0] - 1
    heap.length[0] = last
    if index < last:
        sift(heap, rows, index, heap.row[last], heap.worth[last])
    heap.row[last], heap.worth[last], rows[number]["heap_index"] = number, worth, NOT_HELD
    heap.free[0] += rows[number]["size"]


@inner_kernel
def put_back(heap: Heap, rows: Records, length: int) -> None:
    """Undoes removals, until the heap has `length` items again."""
    while heap.length[0] < length:
        push(heap, rows, heap.row[heap.length[0]], heap.worth[heap.length[0]])


@inner_kernel
def _move(heap: Heap, rows: Records, source: int, target: int) -> int:
    heap.row[target], heap.worth[target] = heap.row[source], heap.worth[source]
    rows[heap.row[target]]["heap_index"] = target
    return source
