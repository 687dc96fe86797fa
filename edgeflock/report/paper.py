"""What the page of one of a paper's sets adds to a sweep's: its figures, and its own measures."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import polars as pl

from edgeflock.report.charts.canvas import Chart
from edgeflock.report.charts.curves import draw_curves
from edgeflock.report.charts.styles import PolicyStyle
from edgeflock.report.charts.timeline import draw_timeline
from edgeflock.report.measures import Measure, plus_minus
from edgeflock.report.sweep import Estimate
from edgeflock.report.table import Column, TextTable


def published_table(paper: Mapping[str, Any], policy: str) -> TextTable | None:
    """The paper's figures beside ours. A table's rows must name some `policy` of the page."""
    if not (figures := paper["figures"]):
        return None
    columns = [
        Column("figure", [figure["figure"] for figure in figures], numeric=False),
        Column("paper", [f"{figure['paper']:g}" for figure in figures]),
        Column("ours", [plus_minus(figure["ours"], figure["high"]) for figure in figures]),
    ]
    return TextTable(columns, [policy] * len(figures), [False] * len(figures))


def paper_charts(paper: Mapping[str, Any], styles: Mapping[str, PolicyStyle]) -> Iterator[Chart]:
    for chart in paper["charts"]:
        title = chart["measure"][0].upper() + chart["measure"][1:]
        name = re.sub(r"[^a-z]+", "-", title.lower().replace("%", "percent")).strip("-")
        # As a mean over requests, a measure gets no "per slot" added to its axis.
        measure = Measure(name, chart["axis"], "", per_request=True)
        if by_slot := chart.get("by_slot"):
            lines = {
                label: pl.DataFrame({"slot": range(len(values)), "value": values})
                for label, values in by_slot.items()
            }
            shown = {label: style for label, style in styles.items() if label in lines}
            length = max(map(len, by_slot.values()))
            yield Chart(
                name,
                f"{title} over time",
                f"As in the paper's {chart['figure']}. Each slot's value is a mean over the seeds, "
                "so more --repeats give a smoother line.",
                partial(draw_timeline, measure, lines, shown, {}, {}, length),
            )
        elif ours := {label: line for label, line in chart.get("ours", {}).items() if any(line)}:
            curves = {
                label: [Estimate(*point) if point else None for point in line]
                for label, line in ours.items()
            }
            across = paper["key"], chart["points"]
            draw = partial(draw_curves, measure, chart["axis"], *across, curves, styles, {}, False)
            yield Chart(
                name,
                title,
                "The paper's own measure. Bars are 95% intervals over the seeds."
                + " A cross is the value that the paper prints." * bool(chart["published"]),
                partial(draw, published=chart["published"]),
            )
