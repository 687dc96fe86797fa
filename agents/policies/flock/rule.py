"""The decision rule of `flock` and `central-flock`: its parameters, and a site's best response."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from edgeflock.agents.forecast.sparse import rounded
from edgeflock.agents.policies.item_values import Shortlist
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.demand import Demand
from edgeflock.model.solvers.horizon import Horizon
from edgeflock.model.solvers.knapsack import knapsack
from edgeflock.model.sorted_arrays import among, positions, toggled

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
        self, shortlist: Shortlist, values: Floats, held: Ints, free: Ints | None = None
    ) -> Change | None:
        """The best change to `held`, if it adds the share `least_gain` to what `held` earns.

        With `free`, it changes only those items.
        """
        items, size, room = shortlist.items, shortlist.size, shortlist.capacity
        has = positions(items, held)
        # An item from the slot before costs nothing to keep, so it stays while there is room.
        tie_break = _ROUNDING * values.max(initial=0)
        if free is None:
            worth = values.copy()
            worth[shortlist.kept] += tie_break
            wants = knapsack(worth, size, room).nonzero()[0]
        else:
            rows = positions(items, free)
            fixed = has[~among(has, rows)]
            worth = values[rows] + shortlist.kept[rows] * tie_break
            wants = toggled(fixed, rows[knapsack(worth, size[rows], room - size[fixed].sum())])
        own = values[has]
        earned = float(own.sum())
        gain = float(values[wants].sum()) - earned
        if gain <= self.least_gain * earned or gain <= _ROUNDING * np.abs(own).sum():
            return None
        return Change(toggled(held, items[wants]), gain)


def planned_demand(lookahead: Horizon, demand: Demand) -> Demand:
    """A site's `demand` extended over its horizon, at the precision that messages carry."""
    demand = lookahead.weigh(demand)
    return replace(demand, count=rounded(demand.count))
