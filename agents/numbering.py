"""Local numbers for the few items or users that one site meets, out of all that there are."""

import numpy as np

from edgeflock.model.arrays import Floats, Ints


def renumber(values: Ints) -> tuple[Ints, Ints]:
    """The distinct `values` in order, and each value's place among them."""
    # Marking a table is several times faster than sorting, unless the table is mostly empty.
    if not len(values) or (span := values.max() + 1) > 32 * len(values):
        return np.unique(values, return_inverse=True)
    seen = np.zeros(span, np.bool_)
    seen[values] = True
    distinct = seen.nonzero()[0]
    place = np.empty(span, np.int64)
    place[distinct] = np.arange(len(distinct))
    return distinct, place[values]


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
