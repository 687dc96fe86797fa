"""`edgeflock sweep`"""

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import print_table, say, warn
from edgeflock.model.errors import InputError, RunError
from edgeflock.model.printable import printable

if TYPE_CHECKING:
    from edgeflock.records.sweep import SweepResult

_FAILURES_SHOWN = 10


def command(
    scenario: Annotated[
        str | None, Argument(metavar="SCENARIO", help="A TOML file or a built-in name.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=A,B,C", help="table.key or policy.parameter. Repeat it to make a grid."
        ),
    ] = None,
    repeats: Annotated[
        int | None, Option(min=1, metavar="N", help="Seeds at each point.  [default: 5]")
    ] = None,
    policy: options.Policies = None,
    overrides: options.Overrides = None,
    seed: options.FirstSeed = None,
    data: options.Data = None,
    out: options.Out = None,
    resume: Annotated[
        bool,
        Option("--resume", help="Go on with the sweep in --out, or the latest unfinished one."),
    ] = False,
    engine: options.SweepEngine = options.Engine.ray,
    address: options.Address = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Compare policies over a grid of settings and seeds.

    \b
    Example:
      edgeflock sweep city --vary network.capacity=2%,5% --vary ol-medc.k=1,4 \\
        --policy flock --policy ol-medc --repeats 3
    """
    from edgeflock.cli.progress import watching
    from edgeflock.records import folder
    from edgeflock.records.sweep import ABOUT
    from edgeflock.scenario import load
    from edgeflock.study.request import command_line, request_of
    from edgeflock.study.run import Options
    from edgeflock.study.sweep import Workers, sweep_in
    from edgeflock.study.sweep.design import design

    given: dict[str, Any] = {"scenario": scenario, "vary": vary, "policy": policy}
    given |= {"set": overrides, "repeats": repeats, "seed": seed, "data": data and str(data)}
    if resume:
        out = out or folder.latest_unfinished(folder.SWEEP_MANIFEST, ABOUT)
    request = request_of(given, out if resume else None, folder.SWEEP_MANIFEST)
    request.setdefault("repeats", 5)
    if "scenario" not in request:
        raise InputError("Name a scenario, as in: edgeflock sweep city --vary network.sites=10,20")

    loaded = load(
        request["scenario"], request.get("set", ()), request.get("data"), request.get("seed")
    )
    planned = design(loaded, request.get("vary", ()), request["repeats"], request.get("policy"))
    warn(*planned.about["warnings"])
    with Workers(jobs) as workers, watching(loaded.name, planned.runs, "run") as watcher:
        line = command_line(request)
        how = Options(
            engine.value, address, resume=resume, request=request, command=line, watcher=watcher
        )
        out = out or folder.new_folder(f"{loaded.name}-sweep")
        result = sweep_in(out, planned, workers, how)

    if as_json:
        tables = {"summary": result.summary, "differences": result.differences}
        print(
            json.dumps(
                result.about | {k: table.to_dicts() for k, table in tables.items()}, indent=2
            )
        )
    else:
        _show(result)
    print(f"Report and tables: {printable(str(out / 'report.html'))}", file=sys.stderr)
    warn_of_gap(result.gap)
    raise_failures(result.failures, out)


def raise_failures(failures: list[str], out: Path) -> None:
    if failures:
        last = (
            f"Failed runs ({len(failures):,}) are left out of the means. sweep.json lists them, "
            f"and --resume --out {shlex.quote(str(out))} tries them again."
        )
        raise RunError("\nerror: ".join(map(printable, [*failures[:_FAILURES_SHOWN], last])))


def warn_of_gap(gap: float) -> None:
    if gap > 1e-6:
        warn(
            f"an exact policy ran out of time, up to {gap:.2%} from its optimum. The gap "
            "column of runs.csv says where. Raise its time_limit."
        )


def _show(result: "SweepResult") -> None:
    from edgeflock.report.kinds import ranked_by_bill, uses_demand
    from edgeflock.report.measures import plus_minus

    about, keys = result.about, result.keys
    score = "bill" if ranked_by_bill(about) else "score"
    first, *others = about["policies"]
    columns = {
        score: result.summary.filter(measure=score),
        f"less {first}": result.differences.filter(measure=score, baseline=first),
        "hit ratio": result.summary.filter(measure="hit_ratio"),
    }
    if not others:
        del columns[f"less {first}"]
    found = [
        {tuple(row[key] for key in (*keys, "policy")): row for row in table.to_dicts()}
        for table in columns.values()
    ]
    rows, last = [], None
    for place, scored in found[0].items():
        point = [""] * len(keys) if place[:-1] == last else place[:-1]
        figures = [by_place.get(place) for by_place in found]
        texts = [plus_minus(row["mean"], row["high"]) if row else "" for row in figures]
        rows.append([*point, place[-1], str(scored["n"]), *texts])
        last = place[:-1]
    print_table([*keys, "policy", "n", *columns], rows, len(keys) + 1)
    better = {True: ", higher is better", False: ", lower is better", None: ""}
    ranked = f"Score: {about['objective']}{better[about['higher_is_better']]}."
    if score == "bill":
        ranked = "Revenue says nothing of per-request caches, so this is their bill."
    print(f"\n{ranked}" + f" Demand: {about['demand']}." * uses_demand(about))
    if about["repeats"] > 1:
        say("Means over n seeds, ± their 95% intervals. Differences are paired by seed.")
