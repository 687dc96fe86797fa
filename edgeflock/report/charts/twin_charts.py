"""The charts of why twins differ: an outage slot by slot, and messages as the network grows."""

from collections.abc import Iterator, Mapping
from functools import partial

import polars as pl

from edgeflock.report.charts.canvas import Chart
from edgeflock.report.charts.curves import draw_curves
from edgeflock.report.charts.styles import PolicyStyle
from edgeflock.report.charts.timeline import MOST_POINTS, draw_timeline, fault_spans, series
from edgeflock.report.twins import TwinFindings

_GROWING = {
    "message_bytes": "The bytes of all messages in a run.",
    "busiest_node_bytes": "The most that one site, or the coordinator, sent and took in during a "
    "slot, summed over a run.",
}


def twin_charts(findings: TwinFindings, styles: Mapping[str, PolicyStyle]) -> Iterator[Chart]:
    yield from _outages(findings, styles)
    sites = findings.about.get("sites", {})
    for key, caption in _GROWING.items() if sites else ():
        measure = findings.measures[key]
        lines = {label: [findings.mean((case,), label, key) for case in sites] for label in styles}
        counts = [str(count) for count in sites.values()]
        yield Chart(
            key.replace("_", "-"),
            f"{measure.title.capitalize()} as the network grows",
            f"{caption} Bars are 95% intervals over the seeds.",
            partial(draw_curves, measure, measure.title, "sites", counts, lines, styles, {}, False),
        )


def _outages(findings: TwinFindings, styles: Mapping[str, PolicyStyle]) -> Iterator[Chart]:
    if findings.slots is None or findings.slots.is_empty():
        return
    outage, length = findings.about["outage"], findings.slots["slot"].n_unique()
    # Both twins begin with empty caches, whose filling would flatten all the later slots.
    first = min(max(findings.about["settings"]["run"]["warmup"], 2), outage["start"])
    slots = findings.slots.filter(pl.col("slot") >= first).sort("slot")
    lines = series(slots, findings.measure, -(-length // MOST_POINTS))
    for number, pair in enumerate(findings.twins, 1):
        shown = {label: styles[label] for label in pair if label in lines}
        spans = fault_spans([outage], length)
        yield Chart(
            "outage" + f"-{number}" * (len(findings.twins) > 1),
            f"An outage over time: {outage['case']}",
            f"Each slot's {findings.score.title} from slot {first} on, as a mean over the seeds. "
            "In the shaded slots there is no coordinator.",
            partial(draw_timeline, findings.measure, lines, shown, {}, spans, length),
        )
