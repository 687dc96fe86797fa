"""Local numbers for the few items or users that one site meets, out of all that there are.

`renumber` maps values such as [70, 3, 70] to the distinct ones, [3, 70], and to positions among
those, [1, 0, 1], as `np.unique` does. Arrays indexed by position are then as long as what the site
has seen, however large the catalogue. Where the values lie close together it sets one bit for each,
and a value's position is the number of bits set below its own. Otherwise it sorts them.
"""

import numpy as np

from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.kernel import inner_kernel, kernel
from edgeflock.model.sorted_arrays import place, stable_order


def renumber(values: Ints) -> tuple[Ints, Ints]:
    """The distinct `values`, none negative, in order, and each value's place among them."""
    return _renumber(ints(values))


def add_up(values: Ints, count: Floats | Ints) -> tuple[Ints, Floats]:
    """The distinct `values`, none negative, in order, and the sum of `count` for each."""
    distinct, entry = _renumber(ints(values))
    return distinct, floats(np.bincount(entry, count, len(distinct)))


def places(known: Ints, wanted: Ints) -> Ints:
    """Where each of `wanted` is in the sorted `known`; -1 where it is not."""
    return _places(ints(known), ints(wanted))


def values_at(known: Ints, values: Floats, wanted: Ints) -> Floats:
    """The row of `values` for each of `wanted`; zeros for those not in the sorted `known`."""
    padded = np.concatenate((values, np.zeros((1, *values.shape[1:]))))
    return padded.take(places(known, wanted), axis=0)


@kernel
def _places(known: Ints, wanted: Ints) -> Ints:
    found = np.empty(len(wanted), np.int64)
    for entry in range(len(wanted)):
        found[entry] = place(known, wanted[entry])
    return found


@kernel
def _renumber(values: Ints) -> tuple[Ints, Ints]:
    low = high = values[0] if len(values) else 0
    for entry in range(len(values)):
        low, high = min(low, values[entry]), max(high, values[entry])
    words, found = ((high - low) >> 6) + 1, 0
    number = np.empty(len(values), np.int64)
    # Marking a bit for each value is several times faster than sorting, unless few are marked.
    if words > 8 * len(values):
        last = -1
        for entry in stable_order(values):
            found += values[entry] != last
            number[entry], last = found - 1, values[entry]
    else:
        marks, earlier = np.zeros(words, np.int64), np.empty(words, np.int64)
        for entry in range(len(values)):
            marks[np.uint64((values[entry] - low) >> 6)] |= 1 << ((values[entry] - low) & 63)
        for word in range(words):
            earlier[word], found = found, found + _ones(marks[word])
        for entry in range(len(values)):
            word_at, bit = np.uint64((values[entry] - low) >> 6), (values[entry] - low) & 63
            number[entry] = earlier[word_at] + _ones(marks[word_at] & ~(-1 << bit))
    distinct = np.empty(found, np.int64)
    for entry in range(len(values)):
        distinct[np.uint64(number[entry])] = values[entry]
    return distinct, number


@inner_kernel
def _ones(bits: int) -> int:
    """How many bits are set. The compiler makes one instruction of this loop."""
    ones = 0
    while bits:
        bits, ones = bits & (bits - 1), ones + 1
    return ones
