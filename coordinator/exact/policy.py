"""What the exact policies have in common: a time limit, and a note of the gap that it left."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from edgeflock.coordinator.exact.program import Program
from edgeflock.coordinator.exact.solver import AtMost, minimise, relative_gap
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.arrays import Floats
from edgeflock.model.placement import Placement


@dataclass
class ExactPolicy(CentralPolicy):
    """A policy that solves an integer program in each slot."""

    time_limit: float = 10.0
    """Seconds a slot. When they run out, the best placement found so far stands."""

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise ValueError("time_limit is in seconds and must be above 0, as in time_limit=10")

    def deadline(self) -> float:
        return time.monotonic() + self.time_limit


def solve(
    view: View,
    program: Program,
    aims: Sequence[Floats],
    deadline: float,
    constraints: Sequence[AtMost] = (),
) -> Placement:
    """Minimises each aim in turn without giving up any of an earlier one, then the changes.

    Holding nothing must meet the constraints. Notes the gap of the first aim that is not proven.
    """
    constraints = list(constraints)
    point, gap = program.point(program.held), 0.0
    for aim in aims:
        found = minimise(program, aim, constraints, [point], deadline, aim is aims[-1])
        assert found.point is not None
        point = found.point
        gap = gap or relative_gap(float(aim @ point), found.bound)
        constraints.append(AtMost(aim, float(aim @ point)))
    note_gap(view, gap)
    return program.placement(point)


def note_gap(view: View, gap: float) -> None:
    view.notes["gap"] = max(gap, view.notes.get("gap", 0.0))
