"""One run: a scenario and its policies in, a folder and a result out.

`run` loads the scenario and makes a `Plan` of it and the policies. `run_in` claims the folder,
starts the engine, and has a `Runner` play the slots. If there were faults it plays them again
without, to see what they cost. It then writes summary.json, which marks the run as finished, and
the report. Without `out`, all this happens in a temporary folder, so there is one path for both.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.errors import InputError
from edgeflock.records import folder
from edgeflock.records.clock_tables import write_clock_tables
from edgeflock.records.events import EventLog
from edgeflock.records.result import Result
from edgeflock.records.storage import write_json
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan
from edgeflock.scenario import Scenario, load
from edgeflock.study.fault_cost import without_faults
from edgeflock.study.learnt import Learnt, learnt
from edgeflock.study.planning import Policies, plan_for, warn_of_idle_forecaster
from edgeflock.study.registry import described
from edgeflock.study.runner import ProgressListener, Runner
from edgeflock.study.summary import summarise


def run(
    scenario: Scenario | str | Path = "city",
    policies: Policies | None = None,
    *,
    forecaster: Forecaster | str | None = None,
    engine: Literal["ray", "inline"] = "ray",
    address: str | None = None,
    actors: int | None = None,
    bound: bool = False,
    out: str | Path | None = None,
    resume: bool = False,
    events: bool = False,
    keep_policies: bool = False,
) -> Result:
    """Runs `policies`, by default the scenario's own, on the same requests.

    The `ray` engine uses the cluster at `address`, or else the caller's Ray session, or else a
    local cluster of its own. With `out`, the run's folder and its report are written there, and
    with `events` also events.parquet. A policy that fails is named in `Result.failures`, and the
    others go on. With `keep_policies`, `Result.policies` has every site's policy object.

    >>> run("city", ["flock", "ol-medc:k=4"], engine="inline").totals["policy"].to_list()
    ['flock', 'ol-medc:k=4']
    """
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    plan = plan_for(scenario, policies, forecaster)
    if forecaster is not None:
        warn_of_idle_forecaster(plan)
        scenario = _naming(scenario, forecaster)
    if actors is not None and engine == "inline":
        warnings.warn("actors has no effect, because the inline engine has none.", stacklevel=2)
    options = Options(
        engine, address, actors, bound, resume, events=events, keep_policies=keep_policies
    )
    if out is not None:
        return run_in(Path(out), scenario, plan, options)
    if resume or events:
        raise InputError(
            f"{'resume' if resume else 'events'} needs the run's folder. Give it as out."
        )
    with TemporaryDirectory(prefix="edgeflock-") as scratch:
        result = run_in(Path(scratch), scenario, plan, replace(options, kept=False))
    return replace(result, folder=None)


def _naming(scenario: Scenario, forecaster: Forecaster | str) -> Scenario:
    """The scenario, with settings that name the forecaster that really runs."""
    text = forecaster if isinstance(forecaster, str) else described(forecaster)
    table = scenario.settings.run.model_copy(update={"forecaster": text})
    return replace(scenario, settings=scenario.settings.model_copy(update={"run": table}))


@dataclass(frozen=True)
class Options:
    """How to run. None of it changes a placement or a score."""

    engine: str = "ray"
    address: str | None = None
    actors: int | None = None
    bound: bool = False
    resume: bool = False
    kept: bool = True
    """Whether the folder outlives the run."""
    request: Mapping[str, Any] = field(default_factory=dict)
    """The command line's arguments, for --resume to fall back on."""
    command: str | None = None
    watcher: ProgressListener = field(default_factory=ProgressListener)
    events: bool = False
    keep_policies: bool = False

    def __post_init__(self) -> None:
        if self.engine not in ("ray", "inline"):
            raise InputError(f"engine {self.engine!r} is unknown. Choose ray or inline.")
        if self.engine == "inline" and self.address:
            raise InputError("The inline engine runs in one process. Drop the address, or use ray.")
        if self.actors is not None and self.actors < 1:
            raise InputError(f"actors cannot be {self.actors}. Give 1 or more.")


def run_in(path: Path, scenario: Scenario, plan: Plan, options: Options) -> Result:
    code = [*plan.policies.items(), ("", plan.forecaster)]
    manifest = {
        "inputs": scenario.fingerprint,
        "code": [[label, described(instance)] for label, instance in code],
        "request": options.request,
    }
    with folder.claimed(path, manifest, options.resume):
        finished = (path / folder.SUMMARY).exists()
        objects = None if finished else _play(path, scenario, plan, options)
        if options.kept:
            from edgeflock.report import write_report

            write_report(path)
        return replace(Result.read(path), _kept=objects)


def _play(path: Path, scenario: Scenario, plan: Plan, options: Options) -> Learnt | None:
    events = EventLog(path, plan.world, list(plan.policies), scenario.user_names)
    if options.events and plan.control and not plan.world.timing:
        options.watcher.remark(
            "Without [timing], events.parquet shows each placement as if it took effect at once."
        )
    with started_engine(plan, options) as engine:
        loop = SlotLoop(plan, scenario.workload, engine)
        saving = options.kept or engine.can_lose_hosts
        runner = Runner(
            loop, scenario, path, options.watcher, saving, events if options.events else None
        )
        runner.play()
        objects = learnt(plan, engine) if options.keep_policies else None
        how = engine.describe() | {"recoveries": runner.recoveries}
        calm = without_faults(path, scenario, loop, options.watcher, saving)
    summary = summarise(scenario, loop, options.bound) | {"engine": how, "command": options.command}
    states = dict(zip(plan.policies, loop.policy_states, strict=True))
    summary |= write_clock_tables(path, plan.world, states)
    if options.events:
        events.write_parquet()
    write_json(path / folder.SUMMARY, summary | {"without_faults": calm})
    events.clear()
    runner.checkpoints.clear()
    return objects


@contextmanager
def started_engine(plan: Plan, options: Options) -> Iterator[Engine]:
    if options.engine == "inline":
        yield InlineEngine()
        return
    from edgeflock.runtime.cluster import cluster
    from edgeflock.runtime.ray_engine import RayEngine

    with ExitStack() as stack:
        deployed = stack.enter_context(cluster(options.address))
        if not deployed and any(plan.world.network.host or ()):
            options.watcher.remark("The sites' host column has no effect without --address.")
        engine = RayEngine(options.actors, deployed)
        stack.callback(engine.stop)
        yield engine
