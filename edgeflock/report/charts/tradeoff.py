"""The chart of each policy's score against the bytes that it sent in order to decide."""

import math
from collections.abc import Mapping
from functools import partial

from matplotlib.figure import Figure

from edgeflock.model.units import show_size
from edgeflock.report.charts.canvas import (
    Canvas,
    Chart,
    label_of,
    outlier_note,
    outliers_among,
)
from edgeflock.report.charts.labels import PointLabel, write_labels
from edgeflock.report.charts.styles import MUTED, RULE, PolicyStyle
from edgeflock.report.run import RunFindings


def tradeoff(run: RunFindings, styles: Mapping[str, PolicyStyle]) -> Chart:
    outliers = outliers_among(run.ranking.scores, run.ranking.higher_is_better)
    corner = "Higher" if run.ranking.higher_is_better else "Lower"
    return Chart(
        "messages",
        f"{run.score.title.capitalize()} against message bytes",
        f"{corner} and further left is better."
        + " Centralized policies have hollow markers." * ("centralized" in run.kinds.values())
        + " Look-ups at peers are not in these bytes."
        * any(totals.get("lookups") for totals in run.totals.values())
        + outlier_note(outliers),
        partial(_draw, run, styles, outliers),
    )


def _draw(
    run: RunFindings,
    styles: Mapping[str, PolicyStyle],
    outliers: Mapping[str, bool],
    figure: Figure,
) -> None:
    canvas = Canvas(figure, run.score, outliers=outliers, height=max(2.7, 0.24 * len(run.totals)))
    sent = {label: run.totals[label]["message_bytes"] for label in run.ranking.order}
    powers = {label: math.log2(size) for label, size in sent.items() if size > 0}
    low = math.floor(min(powers.values(), default=10) - 0.3)
    high = math.ceil(max(powers.values(), default=10) + 0.3)
    span = high - low
    ticks = {
        p: show_size(2**p, True)
        for p in range(low, high + 1, math.ceil(span / (3 if canvas.narrow else 7)))
    }
    # A logarithmic axis has no zero, so silent policies get a place beside it.
    silent, left = low - 0.22 * span, low - 0.05 * span
    if len(powers) < len(sent):
        canvas.main.set_xticks([silent, *ticks], ["0 B", *ticks.values()])
        left = silent - 0.05 * span
        for axes in canvas.panels:
            axes.axvline(low - 0.06 * span, color=RULE, linewidth=3, zorder=0)
    else:
        canvas.main.set_xticks(list(ticks), list(ticks.values()))
    canvas.main.set_xlim(left, high + 0.05 * span)
    canvas.name_axes("message bytes in the whole run (log scale)", run.score.title)

    if (bound := run.summary["bound"]) and run.score.key == "revenue" and "revenue" in bound:
        canvas.main.axhline(bound["revenue"], color=MUTED, linewidth=0.8, linestyle=(0, (6, 3)))
        canvas.main.annotate(
            "bound", (left, bound["revenue"]), (4, 4), textcoords="offset points", color=MUTED
        )
    points = {label: (powers.get(label, silent), run.ranking.scores[label]) for label in sent}
    for label, point in points.items():
        canvas.axes_of(label).plot(*point, **styles[label].dot(8))
    for axes in canvas.panels:
        axes.margins(y=0.12 if axes is canvas.main else 0.4)
        axes.autoscale_view(scalex=False)
        labels = [
            PointLabel(label_of(label), point, 5, styles[label].colour, styles[label].tag)
            for label, point in points.items()
            if canvas.axes_of(label) is axes
        ]
        write_labels(axes, labels)
