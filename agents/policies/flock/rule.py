"""The decision rule of `flock` and `central-flock`: its parameters, and a site's best response."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from edgeflock.agents.forecast.sparse import rounded
from edgeflock.agents.policies.item_values import Shortlist
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.demand import Demand
from edgeflock.model.solvers.horizon import Horizon
from edgeflock.model.solvers.knapsack import knapsack

# A slot has 256 rounds, and the last changes must still be announced.
_MOST_ROUNDS = 250
# Values that differ by less than this share are taken for equal.
_ROUNDING = 1e-9


class Change(NamedTuple):
    """A change to one site's cache, and what it would gain."""

    items: Ints
    """Those of them that the site holds are dropped, and the others added."""
    gain: float


@dataclass
class FlockRule:
    """The parameters and the choice of a change that the two policies share."""

    rounds: int = 64
    horizon: float = 8
    least_gain: float = 0.005

    def __post_init__(self) -> None:
        if not 2 <= self.rounds <= _MOST_ROUNDS:
            raise ValueError(f"rounds is {self.rounds}. Give a count from 2 to {_MOST_ROUNDS}.")
        if not 1 <= self.horizon < inf:
            raise ValueError(f"horizon is {self.horizon}. Give a number of slots from 1 up.")
        if not 0 <= self.least_gain < 1:
            raise ValueError(f"least_gain is {self.least_gain}. Give a share from 0 to below 1.")

    def best_change(
        self, shortlist: Shortlist, values: Floats, held: Ints, free: Bools | None = None
    ) -> Change | None:
        """The best change to `held`, if it adds the share `least_gain` to what `held` earns.

        With `free`, it changes only those of the shortlist's items.
        """
        size, room = shortlist.size, shortlist.capacity
        has = among(shortlist.items, held)
        # An item from the slot before costs nothing to keep, so it stays while there is room.
        worth = values + shortlist.kept * (_ROUNDING * values.max(initial=0))
        if free is None:
            wants = knapsack(worth, size, room)
        else:
            wants = has & ~free
            wants[free] = knapsack(worth[free], size[free], room - size[wants].sum())
        earned = float(values[has].sum())
        gain = float(values[wants].sum()) - earned
        if gain <= self.least_gain * earned or gain <= _ROUNDING * np.abs(values[has]).sum():
            return None
        return Change(toggled(held, shortlist.items[wants]), gain)


def planned_demand(lookahead: Horizon, demand: Demand) -> Demand:
    """A site's `demand` extended over its horizon, at the precision that messages carry."""
    demand = lookahead.weigh(demand)
    return replace(demand, count=rounded(demand.count))


def among(values: Ints, ordered: Ints) -> Bools:
    """As `np.isin`, but quick on short arrays."""
    return ordered.searchsorted(values, "right") > ordered.searchsorted(values)


def toggled(held: Ints, changes: Ints) -> Ints:
    """`held` without the `changes` that it has, and with those that it lacks."""
    return np.setxor1d(held, changes, assume_unique=True)
