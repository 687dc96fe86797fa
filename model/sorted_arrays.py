"""Set operations on sorted arrays of integers, and two sorts, for kernels and for short arrays."""

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.kernel import kernel, leaf_kernel

# Insertion sorts a bucket of this many keys.
_SHORT = 12


@kernel
def stable_order(keys: Ints) -> Ints:
    """The order that sorts `keys`, which are all of one sign. Equal keys keep their own order.

    Floats that are not negative sort as their bits do. It deals the keys into about as many
    buckets, and each long bucket again.
    """
    count = len(keys)
    work = np.empty((5, count + 2), np.int64)
    key, old_key, old_order, filled, pending = work[0], work[1], work[2], work[3], work[4]
    order = np.empty(count, np.int64)
    for at in range(count):
        key[at], order[at] = keys[at], at
    pending[0], pending[1], waiting = 0, count, 2 * (count > _SHORT)
    while waiting:
        waiting -= 2
        first, length = pending[waiting], pending[waiting + 1]
        low = high = key[first]
        for at in range(length):
            old_key[at], old_order[at], filled[at] = key[first + at], order[first + at], 0
            low, high = min(low, old_key[at]), max(high, old_key[at])
        if low == high:
            continue
        shift, end = 0, first
        while (high - low) >> shift >= length:
            shift += 1
        # Unsigned indices spare numba a test for negative ones.
        for at in range(length):
            filled[np.uint64((old_key[at] - low) >> shift)] += 1
        for bucket in range(((high - low) >> shift) + 1):
            if filled[bucket] > _SHORT:
                pending[waiting], pending[waiting + 1], waiting = end, filled[bucket], waiting + 2
            filled[bucket], end = end, end + filled[bucket]
        for at in range(length):
            into = np.uint64((old_key[at] - low) >> shift)
            to = np.uint64(filled[into])
            key[to], order[to] = old_key[at], old_order[at]
            filled[into] += 1
    for at in range(1, count):
        moving, index = key[at], order[at]
        while at and key[np.uint64(at - 1)] > moving:
            key[at], order[at] = key[at - 1], order[at - 1]
            at -= 1
        key[np.uint64(at)], order[np.uint64(at)] = moving, index
    return order


@leaf_kernel
def place(ordered: Ints, value: int) -> int:
    """Where `value` is in `ordered`; -1 if it is not."""
    low, left = 0, len(ordered)
    while left > 1:
        # No branch depends on the values, so the processor guesses none wrongly.
        half = left >> 1
        low += half * (ordered[low + half] <= value)
        left -= half
    return low if left and ordered[low] == value else -1


@kernel
def among(values: Ints, ordered: Ints) -> Bools:
    """As `np.isin`, where both arrays are sorted."""
    found, at = np.zeros(len(values), np.bool_), 0
    for index, value in enumerate(values):
        while at < len(ordered) and ordered[at] < value:
            at += 1
        found[index] = at < len(ordered) and ordered[at] == value
    return found


@kernel
def toggled(held: Ints, changes: Ints) -> Ints:
    """`held` after each of `changes` has been added if absent, and removed if present.

    Both are sorted. A change may repeat.
    """
    result = np.empty(len(held) + len(changes), np.int64)
    filled = at = 0
    for change in changes:
        while at < len(held) and held[at] <= change:
            result[filled] = held[at]
            filled, at = filled + 1, at + 1
        if filled and result[filled - 1] == change:
            filled -= 1
        else:
            result[filled] = change
            filled += 1
    for rest in range(at, len(held)):
        result[filled] = held[rest]
        filled += 1
    return result[:filled]


@kernel
def sort_rows(start: Ints, column: Ints, value: Floats) -> None:
    """Sorts each row of a `Rows` in place by value, then by column. It is Shell's sort."""
    for row in range(len(start) - 1):
        first, end = start[row], start[row + 1]
        gap = end - first
        while gap > 1:
            gap = max(gap * 5 // 13, 1) | 1
            for entry in range(first + gap, end):
                key, at = (value[entry], column[entry]), entry
                while at - gap >= first and (value[at - gap], column[at - gap]) > key:
                    value[at], column[at] = value[at - gap], column[at - gap]
                    at -= gap
                value[at], column[at] = key
