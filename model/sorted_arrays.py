"""Set operations on sorted arrays of integers, and two sorts, all quicker than NumPy's."""

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints, floats
from edgeflock.model.kernel import kernel, leaf_kernel

# Below this length NumPy's own stable sort is the quicker.
_SHORT = 400


def stable_order(keys: Floats, descending: bool = False) -> Ints:
    """The order that sorts `keys`, none negative. Equal keys keep their own order."""
    # Such floats sort as their bits do.
    bits = floats(keys).view(np.int64)
    bits = ~bits if descending else bits
    if len(keys) < _SHORT:
        return bits.argsort(kind="stable")
    # NumPy's quickest sort moves values, so each one carries its place in its last bits.
    low = (1 << len(keys).bit_length()) - 1
    order: Ints = bits & ~low | np.arange(len(keys))
    order.sort()
    order &= low
    ordered = bits[order]
    return order[ordered.argsort(kind="stable")] if (ordered[1:] < ordered[:-1]).any() else order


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
def positions(ordered: Ints, values: Ints) -> Ints:
    """Where in `ordered` each of `values` is, leaving out those that are not in it."""
    found, filled = np.empty(len(values), np.int64), 0
    for value in values:
        found[filled] = place(ordered, value)
        filled += found[filled] >= 0
    return found[:filled]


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
