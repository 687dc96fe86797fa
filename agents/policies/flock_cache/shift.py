"""Notices when the popular items have changed at once, so that older counts can be discounted."""

import numpy as np
from numpy.typing import NDArray

from edgeflock.model.arrays import Floats

_BATCH = 128
"""The fewest requests that are judged together."""
_MEMORY = 8
"""In batches."""
_LEAST_KEPT = 2.0**-10


class ShiftDetector:
    """Follows the mean square root of the rates that requested items had been given.

    The root keeps the few most popular items from deciding it. A fall to under half of the usual
    is a shift.
    """

    def __init__(self) -> None:
        self._sum = self._requests = self._usual = 0.0

    def kept(self, rate: Floats, count: NDArray[np.float32], requests: float) -> float:
        """The weight that earlier counts keep, now that items of these rates got `count` each.

        It is 1 unless there was a shift. `requests` is what to take the mean over.
        """
        self._sum += float(np.sqrt(rate) @ count)
        self._requests += requests
        if self._requests < _BATCH:
            return 1.0
        mean, usual = self._sum / self._requests, self._usual
        self._sum = self._requests = 0.0
        self._usual += (mean - usual) / _MEMORY
        return max((2 * mean / usual) ** 2, _LEAST_KEPT) if 2 * mean < usual else 1.0
