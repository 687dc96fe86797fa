"""ST-MEDC: Algorithm 1 of Xia et al. 2021."""

from dataclasses import dataclass

from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.greedy import Greedy


@dataclass
class StMedc(CentralPolicy):
    """Most benefit in each slot by two greedy passes, whatever the transfers cost.

    A pass skips an item that does not fit, and ends when nothing that fits adds benefit.
    """

    source = "Xia et al. 2021"

    def place(self, view: View) -> Placement:
        greedy = Greedy(view.world, view.demand)
        by_ratio, ratio_benefit = greedy.fill(per_size=True)  # lines 4-8
        by_gain, gain_benefit = greedy.fill(per_size=False)  # lines 9-13
        return by_ratio if ratio_benefit >= gain_benefit else by_gain  # line 14
