"""The decision rule of `flock` and `central-flock`: its parameters, and a site's best response."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from edgeflock.agents.forecast.sparse import rounded
from edgeflock.agents.policies.item_values import Shortlist
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.solvers.horizon import Horizon
from edgeflock.model.solvers.knapsack import NODES, best_set
from edgeflock.model.sorted_arrays import among, toggled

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
        listed = shortlist.items, shortlist.size, shortlist.kept
        limits = shortlist.capacity, float(self.least_gain)
        own, wanted, changed = _best_response(
            *listed, values, held, held if free is None else free, free is None, *limits
        )
        if not len(changed):
            return None
        earned = float(own.sum())
        gain = float(wanted.sum()) - earned
        if gain <= self.least_gain * earned or gain <= _ROUNDING * np.abs(own).sum():
            return None
        return Change(changed, gain)


@kernel
def _best_response(
    items: Ints,
    size: Floats,
    kept: Bools,
    values: Floats,
    held: Ints,
    free: Ints,
    anything: bool,
    room: float,
    least_gain: float,
) -> tuple[Floats, Floats, Ints]:
    """The values of what is held and of what is best to hold, and the items that differ.

    It may change `anything`, or else only the `free` items.
    """
    count, has, open_ = len(items), among(items, held), among(items, free)
    most = taken = earned = scale = 0.0
    for row in range(count):
        open_[row] |= anything
        most = max(most, values[row])
    rows, worth, sizes, listed = np.empty(count, np.int64), np.empty(count), np.empty(count), 0
    for row in range(count):
        # An item from the slot before costs nothing to keep, so it stays while there is room.
        worth[listed] = values[row] + kept[row] * (_ROUNDING * most)
        rows[listed], sizes[listed] = row, size[row]
        listed += open_[row]
        if has[row]:
            taken += size[row] * (not open_[row])
            earned, scale = earned + values[row], scale + abs(values[row])
    # The search is spared where even fractions of items could not gain enough.
    needed = earned * (1 + least_gain) - _ROUNDING * scale if anything else 0.0
    chosen, wants = (
        best_set(worth[:listed], sizes[:listed], room - taken, NODES, needed),
        has.copy(),
    )
    for at in range(listed):
        wants[rows[at]] = chosen[at]
    own, wanted, best = np.empty(count), np.empty(count), np.empty(count, np.int64)
    had = wanting = 0
    for row in range(count):
        own[had], wanted[wanting], best[wanting] = values[row], values[row], items[row]
        had, wanting = had + has[row], wanting + wants[row]
    return own[:had], wanted[:wanting], toggled(held, best[:wanting])


def planned_demand(lookahead: Horizon, demand: Demand) -> Demand:
    """A site's `demand` extended over its horizon, at the precision that messages carry."""
    demand = lookahead.weigh(demand)
    return Demand(demand.zone, demand.item, rounded(demand.count))
