"""`edgeflock reproduce`"""

import json
import sys
from dataclasses import asdict
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import print_table, say
from edgeflock.cli.sweep import raise_failures, warn_of_gap
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable

if TYPE_CHECKING:
    from edgeflock.study.papers import Paper
    from edgeflock.study.papers.reproduce import Findings


def command(
    paper: Annotated[
        str | None, Argument(metavar="PAPER", help="medc, cedc, edc, tedc or dynamic.")
    ] = None,
    data: options.Data = None,
    only: Annotated[
        list[str] | None, Option(metavar="SET", help="Run this set alone. Repeatable.")
    ] = None,
    repeats: Annotated[int | None, Option(min=1, metavar="N", help="Seeds at each point.")] = None,
    full: Annotated[
        bool, Option("--full", help="The paper's own repeats and slots. This can take hours.")
    ] = False,
    overrides: options.Overrides = None,
    seed: options.FirstSeed = None,
    out: options.Out = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on in --out, or with the latest unfinished paper.")
    ] = False,
    engine: options.SweepEngine = options.Engine.ray,
    address: options.Address = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Run a paper's experiments beside its figures.

    By default each set has fewer repeats and slots than in the paper, and says so.

    \b
    Example:
      git clone https://github.com/swinedge/eua-dataset
      edgeflock reproduce medc --data eua-dataset --only 1 --repeats 20
    """
    from edgeflock.cli.progress import watching
    from edgeflock.records import folder
    from edgeflock.study.papers.reproduce import FIGURES, Reproduction
    from edgeflock.study.request import request_of
    from edgeflock.study.run import Options
    from edgeflock.study.sweep import Workers

    given: dict[str, Any] = {"paper": paper, "only": only, "repeats": repeats, "full": full or None}
    given |= {"set": overrides, "seed": seed, "data": data and str(data)}
    if resume:
        out = out or folder.latest_unfinished(folder.PAPER_MANIFEST, FIGURES)
    request = request_of(given, out if resume else None, folder.PAPER_MANIFEST)
    if "paper" not in request:
        raise InputError("Name a paper: medc, cedc, edc, tedc or dynamic.")
    reproduction, how = Reproduction(request), Options(engine.value, address, resume=resume)
    out = out or folder.new_folder(f"reproduce-{request['paper']}")
    sets = []
    with Workers(jobs) as workers:
        for findings in reproduction.run(out, workers, how, partial(watching, unit="run")):
            sets.append(findings)
            if not as_json:
                _show(reproduction.paper, findings)
            warn_of_gap(findings.gap)
    if as_json:
        listed = [
            asdict(found) | {"figures": [f._asdict() for f in found.figures]} for found in sets
        ]
        about = {"format": 1, "source": reproduction.paper.source}
        print(json.dumps(about | {"sets": listed, "skipped": reproduction.skipped}, indent=2))
    else:
        say("\n".join([*reproduction.skipped, "± gives the 95% interval over the seeds."]))
        if not request.get("full") and reproduction.paper.quick != reproduction.paper.full:
            print("--full runs the paper's own repeats and slots.")
    print(f"Tables and a report for each set: {printable(str(out))}", file=sys.stderr)
    raise_failures([failure for found in sets for failure in found.failures], out)


def _show(paper: "Paper", findings: "Findings") -> None:
    from edgeflock.report.measures import plus_minus

    say(f"{paper.source}, set {findings.name}: {findings.title}")
    say(f"{findings.extent}; {findings.demand} demand.")
    if findings.differs:
        say(fill(findings.differs, 80))
    say(f"The paper: {findings.finding}\n")
    rows = []
    for name, points in findings.means.items():
        digits = paper.measures[name].digits if name in paper.measures else 4
        for row, (point, means) in enumerate(points.items()):
            texts = [plus_minus(mean, None, digits) for mean in means.values()]
            rows.append([name * (not row), *[point] * bool(findings.key), *texts])
    start = ["measure", *filter(None, [findings.key])]
    print_table([*start, *means], rows, len(start))
    if findings.figures:
        print()
        rows = [[f.figure, f"{f.paper:g}", plus_minus(f.ours, f.high)] for f in findings.figures]
        print_table(["figure", "paper", "ours"], rows, 1)
    print(flush=True)
