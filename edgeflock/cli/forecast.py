"""`edgeflock forecast`: how well each forecaster predicts a scenario's requests."""

import json
from typing import TYPE_CHECKING, Annotated

from typer import Option

from edgeflock.cli import options
from edgeflock.cli.printing import print_table, warn

if TYPE_CHECKING:
    from edgeflock.study.forecasts import Accuracy

Forecasters = Annotated[
    list[str] | None,
    Option(
        "--forecaster",
        metavar="F",
        help="name, name:key=value,... or file.py:Class. Repeatable. "
        "By default the scenario's, nmf, ewma and last.",
    ),
]


def command(
    scenario: options.Scenario = "city",
    forecaster: Forecasters = None,
    overrides: options.Overrides = None,
    seed: options.Seed = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Compare forecasters on a scenario's requests.

    \b
    Example:
      edgeflock forecast city --forecaster nmf --forecaster ewma:decay=0.5
    """
    from edgeflock.cli.progress import watching
    from edgeflock.scenario import load
    from edgeflock.study.forecasts import compare, top_count
    from edgeflock.study.planning import log_for
    from edgeflock.study.registry import FORECASTERS, forecaster_from

    loaded = load(scenario, overrides or (), data, seed)
    labels = forecaster or [loaded.settings.run.forecaster, *FORECASTERS]
    chosen = {label: forecaster_from(label, loaded.folder) for label in labels}
    ignored = ["forecast leaves the scenario's faults out."] if loaded.faults else []
    warn(*loaded.warnings, *ignored)
    with watching(loaded.name, loaded.workload.slots) as watcher:
        scores = compare(
            loaded.world, loaded.workload, chosen, log_for(loaded), on_slot=watcher.progress
        )

    top = top_count(loaded.world)
    if as_json:
        accuracy = {label: score._asdict() for label, score in scores.items()}
        print(json.dumps({"format": 1, "top_items": top, "forecasters": accuracy}, indent=2))
    else:
        _show(scores, top)


def _show(scores: "dict[str, Accuracy]", top: int) -> None:
    rows = [
        [
            label,
            f"{score.top_share:.3f}",
            f"{score.error:.3f}",
            f"{score.scale:.2f}",
            f"{score.message_bytes:,}",
            f"{score.seconds:.2f}",
        ]
        for label, score in scores.items()
    ]
    print_table(["forecaster", "top 5%", "error", "scale", "bytes sent", "seconds"], rows, 1)
    print(
        f"\ntop 5%: the share of a site's requests that fell on its forecast's top {top:,}.\n"
        "error:  by zone and item; 0 is perfect, and forecasting nothing scores 1.\n"
        "scale:  requests forecast for each that came; 1 is unbiased."
    )
