"""AEDC, a baseline that the OL-MEDC paper describes in two sentences."""

from dataclasses import dataclass

from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.greedy import Greedy


@dataclass
class Aedc(CentralPolicy):
    """Approximates each slot's most benefit greedily, whatever the sizes and the transfers cost."""

    source = "Xia et al. 2021 (a reading)"

    def place(self, view: View) -> Placement:
        return Greedy(view.world, view.demand).fill(per_size=False)[0]
