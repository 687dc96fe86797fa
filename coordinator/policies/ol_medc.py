"""OL-MEDC: Algorithm 2 of Xia et al. 2021."""

from dataclasses import dataclass, field
from math import inf

from edgeflock.coordinator.policies.st_medc import StMedc
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import transfer_cost

# Prices are decimals, and an exact tie on line 8 must not be lost to rounding.
_ROUNDING = 1e-12


@dataclass
class OlMedc(CentralPolicy):
    """Moves to ST-MEDC's placement once the present one has earned k times the cost of moving.

    `beta` is the benefit that the present placement has really earned. Lines 9 and 11 add a slot's
    benefit when it is placed; here it is added when the next slot opens, which is the same under
    observed demand and also holds under a forecast. As in the paper, a placement that has stopped
    earning can stay for good.
    """

    source = "Xia et al. 2021"

    k: float = 1
    beta: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        if not 0 <= self.k < inf:
            raise ValueError(f"k is {self.k}. Give a number from 0 up, such as k=4.")

    def place(self, view: View) -> Placement:
        self.beta += view.earned.benefit  # lines 9 and 11
        proposed = StMedc().place(view)  # line 5
        cost = transfer_cost(view.world, view.held, proposed)  # line 6
        earned = view.world.objective.gamma * self.beta
        if earned >= self.k * cost * (1 - _ROUNDING) or self.beta == 0:  # line 8
            self.beta = 0.0
            return proposed
        return view.held  # line 12
