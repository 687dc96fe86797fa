"""Choosing a site's next change, and deciding how much of it is safe to make."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.appraisal import Appraisal
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.knapsack import knapsack

# Values that differ by less than this share are taken for equal.
_ROUNDING = 1e-9


class Change(NamedTuple):
    items: Ints
    """Those of them that the site holds are dropped, and the others added."""
    gain: float


class Chooser:
    """A change must add at least the share `least_gain` to what the site's holdings earn."""

    def __init__(self, appraisal: Appraisal, capacity: float, least_gain: float) -> None:
        self._appraisal, self._capacity, self._least_gain = appraisal, capacity, least_gain

    def propose(self, own: Ints, held: Ints, claims: Ints) -> Change | None:
        """The best change to `own`, if the neighbours' `claims` on their `held` copies succeed."""
        return self._best(own, self._appraisal.values(_toggled(held, claims)), None)

    def settle(self, own: Ints, claim: Change, held: Ints, claims: Ints) -> Change | None:
        """The best part of `claim` that pays whichever of the `claims` ahead of it succeed.

        An item's copies are substitutes. So a rival's adding can only harm adding the same item,
        and a rival's dropping only dropping it. The worst case is that just those succeed.
        """
        harmful = claims[_among(claims, held) == _among(claims >> 32, own)]
        values = self._appraisal.values(_toggled(held, harmful))
        return self._best(own, values, _among(self._appraisal.items, claim.items))

    def _best(self, own: Ints, values: Floats, free: Bools | None) -> Change | None:
        items, size = self._appraisal.items, self._appraisal.size
        has = _among(items, own)
        # An item from the slot before costs nothing to keep, so it stays while there is room.
        worth = values + self._appraisal.kept * (_ROUNDING * values.max(initial=0))
        if free is None:
            wants = knapsack(worth, size, self._capacity)
        else:
            wants = has & ~free
            wants[free] = knapsack(worth[free], size[free], self._capacity - size[wants].sum())
        earned = float(values[has].sum())
        gain = float(values[wants].sum()) - earned
        if gain <= max(self._least_gain * earned, _ROUNDING * np.abs(values[has | wants]).sum()):
            return None
        return Change(np.setxor1d(own, items[wants], assume_unique=True), gain)


def _among(values: Ints, ordered: Ints) -> Bools:
    """As `np.isin`, but quick on short arrays."""
    return ordered.searchsorted(values, "right") > ordered.searchsorted(values)


def _toggled(held: Ints, claims: Ints) -> Ints:
    return np.setxor1d(held, claims, assume_unique=True) if len(claims) else held
