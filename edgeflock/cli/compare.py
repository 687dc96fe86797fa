"""The command `edgeflock compare`, which sets decentralized policies against their twins."""

import json
import sys
from typing import Annotated, Any

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import print_findings, show_assumed, warn
from edgeflock.cli.sweep import raise_failures
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable


def command(
    scenario: Annotated[
        list[str] | None,
        Argument(metavar="SCENARIO", help="A TOML file, a built-in name, or logs."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="P",
            help="A policy that has a twin. Repeatable.  [default: the scenario's, or flock]",
        ),
    ] = None,
    factor: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="size, drift, distance, links, slot, price, loss, partition, outage, churn or "
            "speed. Repeatable.  [default: all, and speed only if a model moves the users]",
        ),
    ] = None,
    axes: Annotated[
        str | None,
        Option("--map", metavar="A,B", help="The map's two factors.  [default: outage,price]"),
    ] = None,
    repeats: Annotated[
        int | None,
        Option(min=2, metavar="N", help="Seeds for each case.  [default: as many as settle it]"),
    ] = None,
    budget: Annotated[
        int | None,
        Option(min=2, metavar="N", help="The most seeds for a changed case.  [default: 60]"),
    ] = None,
    tie: Annotated[
        float | None,
        Option(
            metavar="PERCENT", help="A lead that is surely under this is a tie.  [default: 0.5]"
        ),
    ] = None,
    overrides: options.Overrides = None,
    seed: options.FirstSeed = None,
    data: options.Data = None,
    out: options.Out = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the comparison in --out.")] = False,
    engine: options.SweepEngine = options.Engine.ray,
    address: options.Address = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Show where deciding at the sites beats a coordinator.

    It runs twins, which follow one rule, over seeds and over what should separate them.

    \b
    Example:
      edgeflock compare city --factor outage --factor churn
      edgeflock compare access.log
    """
    from edgeflock.cli.progress import heartbeat, watching
    from edgeflock.records import folder
    from edgeflock.records.trial import BUDGET, TIE
    from edgeflock.report.twins import TwinFindings
    from edgeflock.scenario import load
    from edgeflock.scenario.assumed import one_pattern
    from edgeflock.study.compare import compare_in, comparison
    from edgeflock.study.request import command_line, request_of
    from edgeflock.study.run import Options
    from edgeflock.study.sweep import Workers

    source = one_pattern(scenario) if scenario else None
    given: dict[str, Any] = {"scenario": source, "policy": policy, "factor": factor}
    given |= {"set": overrides, "repeats": repeats, "seed": seed, "data": data and str(data)}
    given |= {"map": axes, "budget": budget, "tie": tie}
    if repeats and budget:
        raise InputError("--repeats fixes the seeds, so --budget has no effect. Give one of them.")
    if tie is not None and not 0 <= tie < 100:
        raise InputError(f"--tie cannot be {tie:g}. Give a percentage from 0 to below 100.")
    if resume and out is None:
        raise InputError("--resume needs the comparison's folder. Give it as --out.")
    request = request_of(given, out if resume else None, folder.SWEEP_MANIFEST)
    request.setdefault("tie", 100 * TIE)
    if "scenario" not in request:
        raise InputError("Name a scenario, as in: edgeflock compare city")

    with heartbeat(lambda: f"{request['scenario']}: loading"):
        loaded = load(
            request["scenario"], request.get("set", ()), request.get("data"), request.get("seed")
        )
        planned = comparison(
            loaded,
            request.get("policy"),
            request.get("factor"),
            request.get("repeats"),
            budget=request.get("budget", BUDGET),
            tie=request["tie"] / 100,
            axes=request["map"].split(",") if "map" in request else None,
        )
    show_assumed(request["scenario"], loaded)
    warn(*planned.about["warnings"])
    with Workers(jobs) as workers, watching(loaded.name, planned.runs, "run") as watcher:
        line = command_line(request, "compare")
        how = Options(
            engine.value, address, resume=resume, request=request, command=line, watcher=watcher
        )
        out = out or folder.new_folder(f"{loaded.name}-compare")
        result = compare_in(out, planned, workers, how)

    findings = TwinFindings(result)
    if as_json:
        print(
            json.dumps(
                result.about | {"leads": [lead._asdict() for lead in findings.leads]}, indent=2
            )
        )
    else:
        print_findings(findings.table(), findings.answer, findings.brief_notes)
    print(f"Report and tables: {printable(str(out / 'report.html'))}", file=sys.stderr)
    raise_failures(result.failures, out)
