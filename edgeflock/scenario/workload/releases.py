"""Items that are published during a run, and whose popularity rises and then fades.

This is the shot-noise model of traffic: an item's requests are spread over its age by one fixed
profile, here a gamma density of shape 2, which starts at 0, peaks and falls off exponentially.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaincc, gammainccinv

from edgeflock.model.arrays import Floats, Ints, floats

_SHAPE = 2
# Publishing starts this many lifetimes before slot 0, so that the run opens on items of all ages.
_HEAD_START = 4


@dataclass(frozen=True, eq=False)
class Releases:
    """When each item is published. Times are in slots."""

    published: Floats
    """NaN for an item that was always there, and whose popularity is steady."""
    lifetime: float
    """An item's mean age at its requests."""
    span: float
    """The length of the period in which items are published."""

    @classmethod
    def draw(
        cls, items: int, share: float, lifetime: float, slots: int, random: np.random.Generator
    ) -> Self:
        """Publishes each item, with probability `share`, at a uniformly random time."""
        first = -_HEAD_START * lifetime
        times = random.uniform(first, slots, items)
        return cls(np.where(random.random(items) < share, times, np.nan), lifetime, slots - first)

    def interest(self, slot: int) -> Floats:
        """Each item's popularity in `slot`, as a multiple of a steady item's of the same rank."""
        due = self._to_come(slot, self.published) - self._to_come(slot + 1, self.published)
        return np.where(np.isnan(self.published), 1.0, due * self.span)

    def times(self, slot: int, item: Ints, random: np.random.Generator) -> Floats:
        """A time within `slot` for a request for each of `item`, by that item's profile."""
        published, part = self.published[item], random.random(len(item))
        start, end = self._to_come(slot, published), self._to_come(slot + 1, published)
        age = gammainccinv(_SHAPE, start + part * (end - start)) * self.lifetime / _SHAPE
        return np.where(np.isnan(published), slot + part, published + age)

    def _to_come(self, time: float, published: Floats) -> Floats:
        """The share of each item's requests that come after `time`."""
        return floats(gammaincc(_SHAPE, np.maximum(time - published, 0) * _SHAPE / self.lifetime))
