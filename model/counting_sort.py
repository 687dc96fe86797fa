"""Sorts by a small whole number, such as a site or a row, in linear time."""

import numpy as np

from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import kernel


@kernel
def counting_sort(key: Ints, keys: int) -> tuple[Ints, Ints]:
    """Where each key from 0 to `keys` - 1 begins, and the stable order that sorts `key`."""
    # Counted two places ahead, so that dealing the entries moves each start to its own place.
    start, order = np.zeros(keys + 2, np.int64), np.empty(len(key), np.int64)
    for value in key:
        start[value + 2] += 1
    for value in range(2, keys + 2):
        start[value] += start[value - 1]
    for entry, value in enumerate(key):
        order[start[value + 1]] = entry
        start[value + 1] += 1
    return start[: keys + 1], order
