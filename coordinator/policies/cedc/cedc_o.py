"""CEDC-O: Algorithm 1 of Xia et al. 2020.

This is Lyapunov optimization. A virtual queue grows by as much as a slot's mean latency exceeds the
bound, and shrinks when it is below. Each slot takes the placement of least cost plus latency, with
latency weighted by the queue. So cost rules while latency has been good, and latency takes over the
longer it has been bad.
"""

import heapq
from dataclasses import dataclass, field
from math import inf

import numpy as np

from edgeflock.coordinator.exact.policy import ExactPolicy, fallbacks, note_gap
from edgeflock.coordinator.exact.program import Options, Program
from edgeflock.coordinator.exact.solver import AtMost, minimise, relative_gap
from edgeflock.coordinator.policies.cedc.costs import system_cost
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import Floats
from edgeflock.model.placement import Placement


@dataclass
class CedcO(ExactPolicy):
    """Least system cost, with a queue that holds the long-run mean latency to its bound.

    `queue` is σ. Line 7 runs as the next slot opens, on the latency that was really met, so it
    also holds under a forecast.
    """

    source = "Xia et al. 2020"

    gamma: float = 1.0
    """The weight of cost against the queue. The larger it is, the later latency settles."""
    queue: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.gamma < inf:
            raise ValueError(f"gamma is {self.gamma}. Give a number above 0, such as gamma=1.")

    def place(self, view: View) -> Placement:
        latency = view.earned.distance / (view.earned.hits or 1)
        self.queue = max(self.queue + latency - view.world.objective.latency_bound, 0.0)  # (15)
        view.notes["queue"] = self.queue
        program = Program(view.world, Options(view.world, view.demand), view.held)
        cost, known = system_cost(view, program), fallbacks(view, program)
        point, gap = _least(program, cost, self.queue / self.gamma, known, self.deadline())
        note_gap(view, gap)
        return program.placement(point)


def _least(
    program: Program, cost: Floats, weight: float, known: list[Floats], deadline: float
) -> tuple[Floats, float]:
    """Solves (20): the least `cost + weight * distance / hits`. Gives it and the gap.

    The ratio is not linear, so this is a branch and bound over the number of hits. Between `few`
    and `many` hits, dividing by `many` is linear and errs low. It is exact at `many`, so each
    range is split at the hits of its own optimum.
    """
    hits, distance = program.hits, program.distance
    most = float(hits @ program.point(np.ones(len(program.pairs), bool)))
    # Forecast counts are fractions, and sums of them this close count as the same.
    blur = 1e-6 * most if (hits % 1).any() else 0.0

    def value(point: Floats) -> float:
        return float(cost @ point + weight * (distance @ point) / (hits @ point or 1))

    best = min(known, key=value)
    ranges, unproven = [(-inf, 0.0, most)], inf
    while ranges and ranges[0][0] < value(best):
        floor, few, many = heapq.heappop(ranges)
        limits = [AtMost(-hits, -few)] * (few > 0) + [AtMost(hits, many)] * (many < most)
        found = minimise(program, cost + weight / (many or 1) * distance, limits, [best], deadline)
        if not found.proven:
            unproven = min(unproven, max(floor, found.bound))
        if found.point is None:
            continue
        best = min(best, found.point, key=lambda point: round(value(point), 12))
        served = float(hits @ found.point)
        if found.proven and served < many - 2 * blur and value(found.point) > found.bound:
            heapq.heappush(ranges, (found.bound, few, served + blur))
            heapq.heappush(ranges, (found.bound, served + (blur or 1), many))
    return best, relative_gap(value(best), unproven)
