"""`edgeflock run`"""

import json
import shlex
import sys
from typing import Annotated, Any

from typer import Option

from edgeflock.cli import options
from edgeflock.cli.options import Engine
from edgeflock.cli.printing import show_assumed, warn
from edgeflock.model.errors import InputError, RunError
from edgeflock.model.printable import printable


def command(
    scenario: options.ScenarioOrLogs = None,
    policy: options.Policies = None,
    engine: Annotated[Engine, Option(help="Ray actors, or one process.")] = Engine.ray,
    address: options.Address = None,
    actors: Annotated[
        int | None, Option(min=1, metavar="N", help="Pack the sites into this many actors.")
    ] = None,
    seed: options.Seed = None,
    overrides: options.Overrides = None,
    data: options.Data = None,
    out: options.Out = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with the run in --out, or the latest unfinished one.")
    ] = False,
    bound: Annotated[
        bool, Option("--bound", help="Also bound the revenue, or under `traffic` the bill.")
    ] = False,
    events: Annotated[
        bool, Option("--events", help="Also write every request, fill and eviction, as Parquet.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Compare policies on a scenario's requests.

    \b
    Example:
      edgeflock run city --policy flock --policy ol-medc:k=4 --bound
      edgeflock run access.log
    """
    from edgeflock.cli.progress import heartbeat, watching
    from edgeflock.records import folder
    from edgeflock.report.terminal import print_summary
    from edgeflock.runtime.address import host_and_port
    from edgeflock.scenario import load
    from edgeflock.scenario.assumed import one_pattern
    from edgeflock.study.planning import plan_for
    from edgeflock.study.request import command_line, request_of
    from edgeflock.study.run import Options, run_in

    source = one_pattern(scenario) if scenario else None
    given: dict[str, Any] = {"scenario": source, "policy": policy, "set": overrides, "seed": seed}
    given |= {"data": data and str(data), "bound": bound or None, "actors": actors}
    given |= {"events": events or None}
    if resume:
        out = out or folder.latest_unfinished()
    request = request_of(given, out if resume else None, folder.MANIFEST)
    if resume and not request:
        raise InputError(f"--resume: {out} holds no run. Correct --out, or name the scenario.")
    request.setdefault("scenario", "city")

    if address:
        host_and_port(address)
    with heartbeat(lambda: f"{request['scenario']}: loading"):
        loaded = load(
            request["scenario"], request.get("set", ()), request.get("data"), request.get("seed")
        )
    plan = plan_for(loaded, request.get("policy"))
    show_assumed(request["scenario"], loaded)
    warn(*loaded.warnings)
    with watching(loaded.name, loaded.workload.slots) as watcher:
        how = Options(
            engine.value,
            address,
            request.get("actors"),
            request.get("bound", False),
            resume,
            request=request,
            command=command_line(request, "run")
            + (" --engine inline" if engine == "inline" else ""),
            watcher=watcher,
            events=request.get("events", False),
        )
        out = out or folder.new_folder(loaded.name)
        try:
            result = run_in(out, loaded, plan, how)
        except KeyboardInterrupt:
            if (out / folder.MANIFEST).exists():
                words = ["edgeflock", "run", "--resume", "--out", str(out)]
                words += ["--engine", "inline"] if engine == "inline" else []
                words += ["--address", address] if address else []
                watcher.remark(f"Interrupted. To go on: {shlex.join(words)}")
            raise

    if as_json:
        print(json.dumps(result.summary, indent=2))
    else:
        print_summary(result.summary)
    print(f"Report and tables: {printable(str(out / 'report.html'))}", file=sys.stderr)
    if failures := [f"policy {label!r} failed {why}" for label, why in result.failures.items()]:
        raise RunError("\nerror: ".join(map(printable, failures)))
