"""Plays one cell of a sweep: some policies, on one scenario, with one seed."""

from dataclasses import replace
from functools import lru_cache
from typing import cast

import cloudpickle
import numpy as np

from edgeflock.agents.task import describe
from edgeflock.emulation.scorer import PolicyState
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.errors import InputError
from edgeflock.model.kernel import take_turns_compiling
from edgeflock.model.timing import ControlTime
from edgeflock.model.world import World
from edgeflock.records.sweep import BY_SLOT, Measures
from edgeflock.runtime.build import build_id, for_workers
from edgeflock.runtime.inline import InlineEngine
from edgeflock.study.planning import plan_for
from edgeflock.study.sweep.design import Design

Outcomes = dict[int, Measures | str]
"""By the number of a run: its totals, or why it failed."""
_INSTANT_CONTROL = ControlTime(1, 0, 0, 0, 0)


def play(design: Design, cell: list[int]) -> Outcomes:
    first, seed = design.run(cell[0])
    variants = [design.run(number)[0] for number in cell]
    series: dict[str, dict[str, list[float]]] = {variant.label: {} for variant in variants}
    try:
        scenario = design.recipe.make(first.changes, seed)
        if first.capacity is not None:
            capacity = np.full(scenario.world.sites, first.capacity)
            scenario = replace(scenario, world=scenario.world.with_capacity(capacity))
        # Observed demand uses no forecaster, and the scenario's may be a file on another machine.
        plan = plan_for(scenario, {v.label: v.policy for v in variants}, first.forecaster or "last")
        if first.counts_load and plan.control is None:
            plan = replace(plan, control=_INSTANT_CONTROL)
        loop = SlotLoop(plan, scenario.workload, InlineEngine())
        loop.start()
        while loop.slot < loop.workload.slots and not all(s.failure for s in loop.policy_states):
            for label, played in loop.play().items():
                for name in first.by_slot:
                    series[label].setdefault(name, []).append(float(played.measures[name]))
    except Exception as error:
        if len(cell) > 1:
            return {number: play(design, [number])[number] for number in cell}
        return {cell[0]: str(error) if isinstance(error, InputError) else describe(error)}
    return {
        number: _outcome(plan.world, state, series[variant.label])
        for number, variant, state in zip(cell, variants, loop.policy_states, strict=True)
    }


def _outcome(world: World, state: PolicyState, series: dict[str, list[float]]) -> Measures | str:
    if state.failure:
        return "in slot {}: {}".format(*state.failure)
    totals: Measures = {name: float(value) for name, value in state.totals(world).items()}
    totals |= {name: value for name, value in state.notes.items() if name not in (*totals, BY_SLOT)}
    return totals | ({BY_SLOT: series} if series else {})


def pack(design: Design) -> bytes:
    """The design with its files and users' own code, for a machine that has neither."""
    return for_workers(replace(design, recipe=design.recipe.packed(), points=[]))


def play_packed(packed: bytes, cell: list[int]) -> tuple[str, Outcomes]:
    """What a Ray task does. It also says which build of edgeflock played."""
    return build_id(), play(_unpacked(packed), cell)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Design:
    """Kept, so that a worker parses the scenario's files once."""
    take_turns_compiling()
    # It comes from the driver, which holds the cluster's token and so can run anything.
    return cast(Design, cloudpickle.loads(packed))
