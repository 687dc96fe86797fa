"""The command `edgeflock size`, which shows how much storage each policy needs."""

import json
import sys
from typing import Annotated, Any

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import print_findings, show_assumed, warn
from edgeflock.model.errors import RunError
from edgeflock.model.printable import printable, printable_errors


def command(
    scenario: Annotated[
        list[str], Argument(metavar="SCENARIO", help="A TOML file, a built-in name, or logs.")
    ],
    policy: options.Policies = None,
    capacity: Annotated[
        list[str] | None,
        Option(
            metavar="A,B,C",
            help="Each site's capacity, as in 1%,2GB,500.  [default: ten around the scenario's]",
        ),
    ] = None,
    storage_price: Annotated[
        str | None,
        Option(
            metavar="PRICE[/SIZE[/TIME]]", help="As in 0.02/GB/30d. Names the cheapest capacity."
        ),
    ] = None,
    target: Annotated[
        list[str] | None,
        Option(
            metavar="MEASURE=LIMIT",
            help="As in byte_hit_ratio=80% or p99_response_seconds=2s. Names the least capacity "
            "that meets it. Repeatable.",
        ),
    ] = None,
    overrides: options.Overrides = None,
    seed: options.Seed = None,
    data: options.Data = None,
    out: options.Out = None,
    engine: options.SweepEngine = options.Engine.ray,
    address: options.Address = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Draw the bill, byte hit ratio and latency against capacity.

    \b
    Example:
      edgeflock size cdn --policy lru --policy gdsf:cooperate=true \\
        --storage-price 0.02/GB/30d --target byte_hit_ratio=50%
      edgeflock size access.log
    """
    from edgeflock.cli.progress import heartbeat, watching
    from edgeflock.records import folder
    from edgeflock.report.sizing import SizingFindings
    from edgeflock.scenario import load
    from edgeflock.scenario.assumed import one_pattern
    from edgeflock.study.planning import plan_for
    from edgeflock.study.request import command_line, request_of
    from edgeflock.study.run import Options
    from edgeflock.study.sizing import Sizing, size_in
    from edgeflock.study.sizing.options import capacities_from, storage_price_from, targets_from
    from edgeflock.study.sweep import Workers

    source = one_pattern(scenario)
    given: dict[str, Any] = {"scenario": source, "policy": policy, "set": overrides, "seed": seed}
    given |= {"data": data and str(data), "capacity": capacity, "target": target}
    request = request_of(given | {"storage-price": storage_price}, None, "")
    with heartbeat(lambda: f"{source}: loading"):
        loaded = load(source, overrides or (), data, seed)
    # Capacity changes nothing for `none`.
    own = [name for name in loaded.settings.run.policies if name != "none"]
    with printable_errors():
        sizing = Sizing(
            loaded,
            plan_for(loaded, policy or own or None).policies,
            capacities_from(capacity or (), loaded),
            None if storage_price is None else storage_price_from(storage_price, loaded),
            targets_from(target or (), loaded.world.timed),
            refine=not capacity,
        )
    show_assumed(source, loaded)
    warn(*loaded.warnings)
    runs = len(sizing.policies) * len(sizing.capacities)
    with Workers(jobs) as workers, watching(loaded.name, runs, "run") as watcher:
        line = command_line(request, "size")
        how = Options(engine.value, address, request=request, command=line, watcher=watcher)
        out = out or folder.new_folder(f"{loaded.name}-size")
        about = size_in(out, sizing, workers, how)

    findings = SizingFindings(about)
    if as_json:
        print(json.dumps(about, indent=2))
    else:
        print_findings(findings.table(), findings.answer, findings.notes)
    print(f"Report and tables: {printable(str(out / 'report.html'))}", file=sys.stderr)
    if findings.failures:
        raise RunError("\nerror: ".join(map(printable, findings.failures)))
