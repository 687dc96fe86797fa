"""The paper's costs and its latency constraint, as forms of a program."""

from edgeflock.coordinator.exact.program import Program
from edgeflock.coordinator.exact.solver import AtMost
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import Floats


def caching_cost(view: View, program: Program) -> Floats:
    """Storage (5) and migration (9)."""
    prices = view.world.objective
    storage = prices.storage_cost / prices.size_unit * program.storage
    return storage + program.transfer_cost(view.world, view.held)


def system_cost(view: View, program: Program) -> Floats:
    """Equation (12), less the penalty for missing every request, which is a constant."""
    return caching_cost(view, program) - view.world.objective.miss_cost * program.hits


def latency_cap(view: View, program: Program) -> AtMost:
    """Equation (32): the hits of this slot are within the bound on average."""
    return AtMost(program.distance - view.world.objective.latency_bound * program.hits, 0)
