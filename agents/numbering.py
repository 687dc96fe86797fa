"""Local numbers for the few items or users that one site meets, out of all that there are."""

import numpy as np

from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.kernel import kernel


def renumber(values: Ints) -> tuple[Ints, Ints]:
    """The distinct `values`, none negative, in order, and each value's place among them."""
    # Marking a table is several times faster than sorting, unless the table is mostly empty.
    distinct, place = _by_table(ints(values), 64 * len(values))
    return (distinct, place) if len(distinct) else np.unique(values, return_inverse=True)


def places(known: Ints, wanted: Ints) -> Ints:
    """Where each of `wanted` is in the sorted `known`; -1 where it is not."""
    if not len(known):
        return np.full(len(wanted), -1)
    place = known.searchsorted(wanted)
    place[known.take(place, mode="clip") != wanted] = -1
    return place


def values_at(known: Ints, values: Floats, wanted: Ints) -> Floats:
    """The row of `values` for each of `wanted`; zeros for those not in the sorted `known`."""
    return np.concatenate((values, np.zeros((1, *values.shape[1:]))))[places(known, wanted)]


@kernel
def _by_table(values: Ints, longest: int) -> tuple[Ints, Ints]:
    """Gives nothing if the table would be longer than `longest`."""
    span = 0
    for value in values:
        span = max(span, value + 1)
    distinct, place = np.empty(len(values) + 1, np.int64), np.empty(len(values), np.int64)
    if span > longest:
        return distinct[:0], place
    table = np.zeros(span, np.int32)
    for value in values:
        table[value] = 1
    found = 0
    for value in range(span):
        distinct[found], table[value], found = value, found, found + table[value]
    for entry, value in enumerate(values):
        place[entry] = table[value]
    return distinct[:found].copy(), place
