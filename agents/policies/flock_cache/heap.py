"""A binary heap of the items that a site holds, the one worth least for each byte on top."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel


class Heap(NamedTuple):
    """Each row of the item table that is held has its position here in its field `place`."""

    row: Ints
    worth: Floats
    length: Ints
    """One number."""
    free: Floats
    """One number: the room that is left."""


def new_heap(places: int, room: float) -> Heap:
    return Heap(
        np.zeros(places, np.int64), np.zeros(places), np.zeros(1, np.int64), np.full(1, room)
    )


@inner_kernel
def sift(heap: Heap, rows: NDArray[Any], place: int, number: int, worth: float) -> None:
    """Puts row `number` at `place`, and moves it up or down to where `worth` belongs."""
    while place > 0 and heap.worth[(place - 1) >> 1] > worth:
        place = _move(heap, rows, (place - 1) >> 1, place)
    while 2 * place + 1 < heap.length[0]:
        child = 2 * place + 1
        if child + 1 < heap.length[0] and heap.worth[child + 1] < heap.worth[child]:
            child += 1
        if heap.worth[child] >= worth:
            break
        place = _move(heap, rows, child, place)
    heap.row[place], heap.worth[place], rows[number]["place"] = number, worth, place


@inner_kernel
def push(heap: Heap, rows: NDArray[Any], number: int, worth: float) -> None:
    heap.length[0] += 1
    heap.free[0] -= rows[number]["size"]
    sift(heap, rows, heap.length[0] - 1, number, worth)


@leaf_kernel
def remove(heap: Heap, rows: NDArray[Any], place: int) -> None:
    """Takes an item out, and leaves it just past the end, from where `put_back` restores it."""
    number, worth, last = heap.row[place], heap.worth[place], heap.length[0] - 1
    heap.length[0] = last
    if place < last:
        sift(heap, rows, place, heap.row[last], heap.worth[last])
    heap.row[last], heap.worth[last], rows[number]["place"] = number, worth, -1
    heap.free[0] += rows[number]["size"]


@inner_kernel
def put_back(heap: Heap, rows: NDArray[Any], length: int) -> None:
    """Undoes removals, until the heap has `length` items again."""
    while heap.length[0] < length:
        push(heap, rows, heap.row[heap.length[0]], heap.worth[heap.length[0]])


@inner_kernel
def _move(heap: Heap, rows: NDArray[Any], source: int, target: int) -> int:
    heap.row[target], heap.worth[target] = heap.row[source], heap.worth[source]
    rows[heap.row[target]]["place"] = target
    return source
