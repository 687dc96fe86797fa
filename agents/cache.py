"""What a site holds under a slot policy, and the check that it fits.

`Cache.hold` replaces the whole contents at once, so a policy that asks for too much changes
nothing. Per-request caches do not pass through here: each keeps count of its own space, and shows
it to `decide` as `Holdings` of its own.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.model.arrays import SLACK, Floats, Ints, ints, numbers


class Holdings(Protocol):
    """What lies behind `Site.held`, `Site.hold` and `Site.fetch`."""

    @property
    def items(self) -> Ints: ...

    def hold(self, items: Iterable[int] | Ints) -> None: ...

    def fetch(self, items: Iterable[int] | Ints, sizes: ArrayLike | None) -> None: ...


class Cache:
    def __init__(self, name: str, capacity: float, size: Floats) -> None:
        self._name = name
        self._capacity = capacity
        self._size = size
        self.items = ints()

    def hold(self, items: Iterable[int] | Ints) -> None:
        """Replaces the contents. Raises `ValueError`, and changes nothing, if they do not fit."""
        # Sorting is ten times as fast as `np.unique`, which hashes.
        wanted = np.sort(numbers(items))
        if np.count_nonzero(wanted[1:] == wanted[:-1]):
            wanted = np.unique(wanted)
        if len(wanted) and (wanted[0] < 0 or wanted[-1] >= len(self._size)):
            raise ValueError(f"items are numbered from 0 to {len(self._size) - 1}")
        used = self._size[wanted].sum()
        # Sums of fractions taken in another order differ in their last bits.
        if used > self._capacity * (1 + 1e-14) + 2 * SLACK:
            raise ValueError(
                f"it overfills site {self._name!r}: {used:.15g} in a capacity of "
                f"{self._capacity:.15g}"
            )
        self.items = wanted

    def fetch(self, items: Iterable[int] | Ints, sizes: ArrayLike | None) -> None:
        """Adds to the contents. The catalogue has every size."""
        self.hold(np.append(self.items, numbers(items)))
