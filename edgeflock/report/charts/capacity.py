"""The charts of `edgeflock size`: a measure against each site's capacity."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from matplotlib.figure import Figure

from edgeflock.report.charts.canvas import Canvas, Chart
from edgeflock.report.charts.curves import spaced_ticks
from edgeflock.report.charts.styles import MUTED, PolicyStyle
from edgeflock.report.measures import Measure
from edgeflock.report.sizing import SizingFindings


def capacity_charts(sizing: SizingFindings, styles: Mapping[str, PolicyStyle]) -> Iterator[Chart]:
    for key in sizing.headline if sizing.points else ():
        measure = sizing.measures[key]
        caption = (
            f"{measure.meaning.capitalize()}."
            + " The dashed line is the target." * (key in sizing.about["targets"])
            + " A ring marks each policy's cheapest capacity." * (key == "total_cost")
        )
        title = f"{measure.title.capitalize()} against capacity"
        yield Chart(key.replace("_", "-"), title, caption, partial(_draw, sizing, measure, styles))


def _draw(
    sizing: SizingFindings, measure: Measure, styles: Mapping[str, PolicyStyle], figure: Figure
) -> None:
    canvas = Canvas(figure, measure, legend={label: styles[label] for label in sizing.points})
    axes, about = canvas.main, sizing.about
    for label, points in sizing.points.items():
        values, style = [point[measure.key] for point in points.values()], styles[label]
        axes.plot([math.log(capacity) for capacity in points], values, **style.line)
        if measure.key == "total_cost":
            at = about["cheapest"][label]
            ring = math.log(at), points[at][measure.key], "o"
            axes.plot(*ring, color=style.colour, ms=13, markerfacecolor="none", gid=style.tag)
    if (target := about["targets"].get(measure.key)) is not None:
        axes.axhline(target, color=MUTED, linewidth=0.8, linestyle=(0, (6, 3)))
    axes.margins(y=0.08)
    ticks = {math.log(capacity): sizing.size(capacity) for capacity in about["capacities"]}
    ticks = spaced_ticks(ticks, canvas)
    axes.set_xticks(list(ticks), list(ticks.values()))
    canvas.name_axes("capacity of each site (log scale)", measure.title)
