"""Finds a program's best placement with HiGHS, or the best that the time allows.

`minimise` first solves the linear relaxation, which settles the matter if its answer is
whole-numbered, and otherwise runs branch and bound. HiGHS works to a tolerance, so each answer is
rounded and checked again here. One that overfills a site or misses a constraint is ruled out by a
further constraint, and the search is repeated. The result is the best checked point, among the
solver's and those known beforehand, with a bound on how much better any other could be.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from edgeflock.coordinator.exact.program import Program
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows, floats, ints
from edgeflock.model.errors import RunError

_SETTINGS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-8,
}
# On a small program these take longer than the search that they are meant to shorten.
_SMALL_SETTINGS: dict[str, bool | int | float | str] = {
    "presolve": "off",
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}
_Status = highspy.HighsModelStatus

# The solver's tolerances are absolute, so every aim is scaled to this largest coefficient.
_SCALE = 1e6
# What a change of holdings costs on that scale: enough to settle a tie, and nothing else.
_CHANGE = 1e-3
# A constraint counts as met within this share of its largest coefficient.
_LEEWAY = 5e-8
# A row for each site of a group is the tighter form. Past this many, a group gets one in all.
_MOST_SINGLE_LINKS = 50_000


class AtMost(NamedTuple):
    """A constraint on a linear form."""

    form: Floats
    most: float

    def allows(self, point: Floats) -> bool:
        return bool(self.form @ point <= self.most + _LEEWAY * np.abs(self.form).max(initial=0))


class Solution(NamedTuple):
    """What the solver found, and how far from the optimum that may be."""

    point: Floats | None
    """The best columns found that meet the constraints."""
    bound: float
    """No placement that meets them has a lower aim."""
    proven: bool


def relative_gap(value: float, bound: float) -> float:
    """How far `value` may be above the least possible, as a share of the larger of the two."""
    return float((value - bound) / max(abs(value), abs(bound))) if value > bound else 0.0


def minimise(
    program: Program,
    aim: Floats,
    constraints: Sequence[AtMost],
    known: Sequence[Floats],
    deadline: float,
    settle_ties: bool = True,
) -> Solution:
    """The least `aim`, and with `settle_ties` then the fewest changes to what is held.

    The answer is no worse than any of the `known` points that meets the constraints.
    `deadline` is on the clock of `time.monotonic`.
    """
    scale = _SCALE / (np.abs(aim).max(initial=0) or 1)
    cost = aim * scale + (_changes(program) if settle_ties else 0)
    tie_costs = np.abs(cost - aim * scale).sum()
    bound, proven = float(np.minimum(cost, 0).sum()), program.width == 0
    pairs = len(program.pairs)
    points = [program.point(np.zeros(pairs, bool)), *known]

    def meets(point: Floats) -> bool:
        return all(constraint.allows(point) for constraint in constraints)

    highs = None
    # Most small slots have a whole-numbered relaxation, and then need no search.
    relaxed = True
    while not proven and (seconds := deadline - time.monotonic()) > 0:
        highs = highs or _load(program, cost, constraints)
        status = _run(highs, relaxed, seconds)
        if status == _Status.kInfeasible:
            bound, proven = np.inf, True
            break
        info, optimal = highs.getInfo(), status == _Status.kOptimal
        if optimal or (status == _Status.kTimeLimit and not relaxed):
            bound = max(bound, info.objective_function_value if relaxed else info.mip_dual_bound)
        solved = info.primal_solution_status == highspy.kSolutionStatusFeasible
        share = floats(highs.getSolution().col_value)[:pairs] if solved else np.zeros(pairs)
        chosen = share > (1 - 1e-9 if relaxed else 0.5)
        points.append(program.point(chosen))
        # Within its tolerance the solver can overfill a site by a byte, or just miss a constraint.
        if len(overfull := _overfull(program, chosen)):
            points.pop()
            _forbid(highs, np.flatnonzero(chosen & (program.pairs.site == overfull[0])), ints())
        elif relaxed:
            as_good = cost @ points[-1] <= info.objective_function_value + 1e-7
            proven = optimal and bool(as_good) and meets(points[-1])
        elif solved and not meets(points[-1]):
            _forbid(highs, np.flatnonzero(chosen), np.flatnonzero(~chosen))
        else:
            proven = optimal
            break
        relaxed = False
    best = min(filter(meets, points), key=lambda point: float(cost @ point), default=None)
    if proven and best is not None:
        return Solution(best, float(aim @ best), True)
    return Solution(best, (bound - tie_costs) / scale, proven)


def _changes(program: Program) -> Floats:
    """Keeping gains a little and adding loses a little, the later pairs a little more so."""
    pairs = len(program.pairs)
    later = np.arange(pairs) / max(pairs, 1) ** 2
    return program.over_pairs(_CHANGE * (np.where(program.held, -1, 1) + later))


def _overfull(program: Program, chosen: Bools) -> Ints:
    used = np.bincount(program.pairs.site, program.size * chosen, len(program.capacity))
    return np.flatnonzero(used > program.capacity + SLACK)


def _load(program: Program, cost: Floats, constraints: Sequence[AtMost]) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, setting in (_SETTINGS | (_SMALL_SETTINGS if program.small else {})).items():
        highs.setOptionValue(name, setting)
    pairs, groups = len(program.pairs), program.groups
    highs.addVars(program.width, np.zeros(program.width), np.ones(program.width))
    highs.changeColsCost(program.width, np.arange(program.width, dtype=np.int32), cost)
    _whole(highs, np.arange(pairs))

    tight = _overfull(program, np.ones(pairs, bool))
    space = Rows.of(len(program.capacity), program.pairs.site, np.arange(pairs), program.size)
    _add(highs, space.take(tight), program.capacity[tight] + SLACK)

    # A group's column is tied to its sites only in a direction that something pulls it.
    pulls = np.array([cost, *(constraint.form for constraint in constraints)])[:, pairs:]
    raised, lowered = (np.flatnonzero(pulled.any(axis=0)) for pulled in (pulls < 0, pulls > 0))
    _link(highs, groups.take(raised), -1, pairs + raised, np.ones(len(raised)))
    sites, column = groups.take(lowered), pairs + lowered
    if len(sites.column) <= _MOST_SINGLE_LINKS:
        column = column[sites.row_of_entries()]
        sites = sites._replace(start=np.arange(len(column) + 1))
    else:
        _whole(highs, column)
    _link(highs, sites, 1, column, -floats(np.diff(sites.start)))

    for form, most in constraints:
        column = np.flatnonzero(form)
        _add(highs, Rows(ints([0, len(column)]), column, form[column]), most)
    return highs


def _whole(highs: highspy.Highs, column: Ints) -> None:
    highs.changeColsIntegrality(
        len(column), column.astype(np.int32), np.ones(len(column), np.uint8)
    )


def _link(highs: highspy.Highs, sites: Rows, sign: int, group: Ints, weight: Floats) -> None:
    """For each row: `sign` times the sum of its `sites`, plus `weight` times its `group`, <= 0."""
    row = np.concatenate((sites.row_of_entries(), np.arange(len(group))))
    value = np.concatenate((np.full(len(sites.column), sign), weight))
    _add(highs, Rows.of(len(group), row, np.concatenate((sites.column, group)), value), 0)


def _add(highs: highspy.Highs, rows: Rows, most: Floats | float) -> None:
    """Adds constraints, scaled so that bytes and tiny forecasts are alike to the solver."""
    row = rows.row_of_entries()
    largest = np.zeros(rows.height)
    np.maximum.at(largest, row, np.abs(rows.value))
    # A power of two scales without rounding, so whole-numbered rows are still seen as such.
    scale = np.ldexp(1.0, 4 - np.frexp(largest)[1])
    highs.addRows(
        rows.height,
        np.full(rows.height, -np.inf),
        most * scale,
        len(row),
        rows.start[:-1].astype(np.int32),
        rows.column.astype(np.int32),
        rows.value * scale[row],
    )


def _forbid(highs: highspy.Highs, held: Ints, absent: Ints) -> None:
    """Rules out holding all of `held` and none of `absent`."""
    column = np.concatenate((held, absent))
    sign = np.where(np.arange(len(column)) < len(held), 1.0, -1.0)
    _add(highs, Rows(ints([0, len(column)]), column, sign), len(held) - 1)


def _run(highs: highspy.Highs, relaxed: bool, seconds: float) -> highspy.HighsModelStatus:
    highs.clearSolver()
    highs.setOptionValue("solve_relaxation", relaxed)
    highs.setOptionValue("time_limit", seconds)
    if highs.run() == highspy.HighsStatus.kError:
        # HiGHS refuses to run if other code in this process has used another number of threads.
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()
    status = highs.getModelStatus()
    # Unknown means that rounding left it in doubt, and whatever it found is not proven.
    if status not in (_Status.kOptimal, _Status.kInfeasible, _Status.kTimeLimit, _Status.kUnknown):
        raise RunError(f"the solver failed: {highs.modelStatusToString(status)}")
    return status
