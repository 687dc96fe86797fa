"""What the exact policies have in common: a time limit, and a note of the gap that it left.

A policy states its aims, most important first, and its constraints, all as linear forms over a
`Program`. `solve` minimises the first aim, adds its value as a constraint, and goes on to the next.
The solver is given placements that are known already, such as the one held, so there is an answer
whenever the time runs out. The note `gap` then says how far from the optimum it may be.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from edgeflock.coordinator.exact.program import Options, Program
from edgeflock.coordinator.exact.solver import AtMost, minimise, relative_gap
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.arrays import Floats
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.greedy import Greedy


@dataclass
class ExactPolicy(CentralPolicy):
    """A policy that solves an integer program in each slot."""

    time_limit: float = 10.0
    """Seconds a slot. When they run out, the best placement found so far stands."""

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise ValueError("time_limit is in seconds and must be above 0, as in time_limit=10")

    def deadline(self) -> float:
        """Ask once the program is built, so that compiling a kernel cannot use up the time."""
        return time.monotonic() + self.time_limit


class SlotOptimum(ExactPolicy):
    """An exact policy that is defined by its objectives and constraints alone."""

    def options(self, view: View) -> Options:
        return Options(view.world, view.demand)

    def aims(self, view: View, program: Program) -> list[Floats]:
        """The forms to minimise, the most important first."""
        raise NotImplementedError

    def constraints(self, view: View, program: Program) -> list[AtMost]:
        """Holding nothing must meet them."""
        return []

    def place(self, view: View) -> Placement:
        program = Program(view.world, self.options(view), view.held)
        aims, constraints = self.aims(view, program), self.constraints(view, program)
        return solve(view, program, aims, constraints, fallbacks(view, program), self.deadline())


def solve(
    view: View,
    program: Program,
    aims: Sequence[Floats],
    constraints: Sequence[AtMost],
    known: Sequence[Floats],
    deadline: float,
) -> Placement:
    """Minimises each aim in turn without giving up any of an earlier one, then the changes.

    A `known` point, or else holding nothing, must meet the constraints. Notes the gap of the
    first aim that is not proven.
    """
    constraints = list(constraints)
    gap = 0.0
    for aim in aims:
        found = minimise(program, aim, constraints, known, deadline, aim is aims[-1])
        assert found.point is not None
        point, known = found.point, [found.point]
        gap = gap or relative_gap(float(aim @ point), found.bound)
        constraints.append(AtMost(aim, float(aim @ point)))
    note_gap(view, gap)
    return program.placement(point)


def fallbacks(view: View, program: Program) -> list[Floats]:
    """Points to fall back on if the solver finds nothing better in time."""
    placements = [view.held]
    if not program.small:
        placements.append(Greedy(view.world, view.demand).fill(per_size=True)[0])
    return [program.point(program.chosen(placement)) for placement in placements]


def note_gap(view: View, gap: float) -> None:
    view.notes["gap"] = max(gap, view.notes.get("gap", 0.0))
