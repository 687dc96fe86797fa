"""An array that a log's blocks are appended to."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray


class GrowingArray:
    """Grows in place. Joining a list of blocks takes twice the memory, and seldom gives it back."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype = dtype
        self._bytes = bytearray()

    def add(self, values: ArrayLike) -> None:
        self._bytes += np.asarray(values, self._dtype).tobytes()

    def take(self) -> NDArray[Any]:
        """All that was added. It then starts again from nothing."""
        whole, self._bytes = self._bytes, bytearray()
        return np.frombuffer(whole, self._dtype)
