"""Plays a run again without its faults, so that its report can say what they cost."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from edgeflock.emulation.slots import SlotLoop
from edgeflock.scenario import Scenario
from edgeflock.study.runner import ProgressListener, Runner

_SCRATCH = "without-faults"


def without_faults(
    path: Path, scenario: Scenario, loop: SlotLoop, watcher: ProgressListener, saving: bool
) -> dict[str, dict[str, Any]] | None:
    """The totals of the policies of a finished `loop`, on the same requests and engine.

    None if it had no faults, or if `run.fault_cost` is off.
    """
    states = zip(loop.plan.policies.items(), loop.policy_states, strict=True)
    finished = {label for (label, _), state in states if not state.failure}
    if not (loop.plan.faults and finished and scenario.settings.run.fault_cost):
        return None
    watcher.remark("Playing the run again without its faults, to see what they cost.")
    calm = SlotLoop(replace(loop.plan, faults=()), loop.workload, loop.engine)
    # The runner needs a folder for its checkpoints, which `--resume` then finds.
    (path / _SCRATCH).mkdir(exist_ok=True)
    Runner(calm, replace(scenario, faults=()), path / _SCRATCH, watcher, saving).play()
    shutil.rmtree(path / _SCRATCH)
    return {
        label: state.totals(scenario.world)
        for label, state in zip(loop.plan.policies, calm.policy_states, strict=True)
        if label in finished and not state.failure
    }
