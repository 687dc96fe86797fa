"""Plays a sweep's cells as Ray tasks.

The design, with its files and the user's code, is put in Ray's object store once, and each task
gets the numbers of one cell. Ray's own retries are off. When a worker dies, the runs of its cell
are queued again one by one, and a run is recorded as failed after `MOST_DEATHS` deaths.
"""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable
from typing import Any

import ray
from ray.exceptions import RayError, RaySystemError, RayTaskError

from edgeflock.model.errors import InputError, RunError
from edgeflock.records.sweep import run_name
from edgeflock.runtime import policy_output
from edgeflock.runtime.build import check_build
from edgeflock.study.sweep.cell import Outcomes, pack, play_packed
from edgeflock.study.sweep.design import Design

# A run that has lost this many workers is taken to be what kills them.
MOST_DEATHS = 3


def play_on_ray(
    design: Design,
    cells: Iterable[list[int]],
    jobs: int | None,
    deployed: bool,
    remark: Callable[[str], None],
) -> Generator[Outcomes]:
    """Needs a Ray session. Yields each cell as it ends."""
    cores = int(ray.cluster_resources().get("CPU", 0))
    if not cores:
        raise InputError("The cluster offers no cores. Join a machine that has some, and resume.")
    # With a second task queued for each core, no worker waits for this process.
    at_once = jobs if jobs and jobs < cores else 2 * cores
    task = ray.remote(num_cpus=1, max_retries=0)(_play_with_output)
    packed, levels = ray.put(pack(design)), policy_output.log_levels()
    waiting, deaths = deque(cells), Counter[int]()
    running: dict[Any, list[int]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                cell = waiting.popleft()
                running[task.remote(packed, cell, levels)] = cell
            for call in ray.wait(list(running), timeout=1)[0]:
                cell = running.pop(call)
                if outcomes := _result(call, deployed):
                    yield outcomes
                    continue
                deaths.update(cell)
                if deaths[cell[0]] >= MOST_DEATHS:
                    yield {cell[0]: f"its worker died {MOST_DEATHS} times. Did memory run out?"}
                    continue
                # Apart, a policy that kills its worker takes no other with it.
                waiting.extendleft([number] for number in cell)
                variant, seed = design.run(cell[0])
                labels = ", ".join(design.run(number)[0].label for number in cell)
                remark(f"A worker died in {run_name(variant.point, labels, seed)}. Trying again.")
    finally:
        for call in running if ray.is_initialized() else ():
            ray.cancel(call, force=True)


def _play_with_output(
    packed: bytes, cell: list[int], log_levels: dict[str, int]
) -> tuple[str, Outcomes, list[policy_output.Line]]:
    capture = policy_output.OutputCapture()
    capture.install(log_levels)
    try:
        return *play_packed(packed, cell), capture.take()
    finally:
        capture.uninstall()


def _result(call: Any, deployed: bool) -> Outcomes | None:
    """None if the worker, or its machine, died."""
    outcomes: Outcomes
    try:
        build, outcomes, output = ray.get(call)
    except RayError as error:
        if "ModuleNotFoundError" in str(error):
            missing = str(error).rpartition("ModuleNotFoundError: ")[2].splitlines()[0]
            raise InputError(f"A machine lacks a module: {missing}. Install it.") from None
        if isinstance(error, RayTaskError | RaySystemError):
            why = str(error).strip().splitlines()[-1]
            raise RunError(f"A worker could not begin: {why}. Try the inline engine.") from None
        return None
    policy_output.show(output)
    if deployed:
        check_build(build)
    return outcomes
