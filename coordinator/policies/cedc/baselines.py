"""The four baselines of section 5.1.2. Each is the optimum of one slot for its own aim."""

from dataclasses import dataclass

from edgeflock.coordinator.exact.policy import SlotOptimum
from edgeflock.coordinator.exact.program import Program
from edgeflock.coordinator.exact.solver import AtMost
from edgeflock.coordinator.policies.cedc.costs import caching_cost, latency_cap, system_cost
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import Floats


class _Capped(SlotOptimum):
    """An exact policy that keeps each slot's mean latency within the bound."""

    source = "Xia et al. 2020"

    def constraints(self, view: View, program: Program) -> list[AtMost]:
        return [latency_cap(view, program)]


@dataclass
class Oo(_Capped):
    """Least system cost in each slot, with that slot's mean latency within the bound."""

    def aims(self, view: View, program: Program) -> list[Floats]:
        return [system_cost(view, program)]


@dataclass
class Mr(_Capped):
    """Most earnings less storage and migration, with each slot's mean latency within the bound."""

    def aims(self, view: View, program: Program) -> list[Floats]:
        return [caching_cost(view, program) - view.world.objective.gamma * program.benefit]


@dataclass
class IpedcCapped(_Capped):
    """Most hits, then fewest replicas, with each slot's mean latency within the bound."""

    def aims(self, view: View, program: Program) -> list[Floats]:
        return [-program.hits, program.replicas]


@dataclass
class Do(SlotOptimum):
    """Least total latency in each slot, a miss counting the origin's, whatever it costs."""

    source = "Xia et al. 2020"

    def aims(self, view: View, program: Program) -> list[Floats]:
        return [program.distance - view.world.objective.cloud_latency * program.hits]
