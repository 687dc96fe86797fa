"""What each policy earned, against the bytes that it sent in order to decide."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import product

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from edgeflock.report.charts.canvas import LETTER, Canvas, Chart, far_note, far_off, label_of
from edgeflock.report.charts.looks import MUTED, RULE, Look
from edgeflock.report.comparison import Comparison
from edgeflock.scenario.keys.units import show_size

Point = tuple[float, float]


def tradeoff(run: Comparison, looks: Mapping[str, Look]) -> Chart:
    far = far_off(run.ranking.scores, run.ranking.higher_is_better)
    corner = "Higher" if run.ranking.higher_is_better else "Lower"
    return Chart(
        "messages",
        f"{run.score.title.capitalize()} against message bytes",
        f"{corner} and further left is better. Centralized policies have hollow markers."
        + far_note(far),
        partial(_draw, run, looks, far),
    )


def _draw(
    run: Comparison, looks: Mapping[str, Look], far: Mapping[str, bool], figure: Figure
) -> None:
    canvas = Canvas(figure, run.score, far=far, height=max(2.7, 0.24 * len(run.totals)))
    sent = {label: run.totals[label]["message_bytes"] for label in run.ranking.order}
    powers = {label: math.log2(size) for label, size in sent.items() if size > 0}
    low = math.floor(min(powers.values(), default=10) - 0.3)
    high = math.ceil(max(powers.values(), default=10) + 0.3)
    span = high - low
    ticks = {p: show_size(2**p, True) for p in range(low, high + 1, math.ceil(span / 7))}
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

    if (bound := run.summary["bound"]) and run.score.key == "revenue":
        canvas.main.axhline(bound["revenue"], color=MUTED, linewidth=0.8, linestyle=(0, (6, 3)))
        canvas.main.annotate(
            "bound", (left, bound["revenue"]), (4, 4), textcoords="offset points", color=MUTED
        )
    points = {label: (powers.get(label, silent), run.ranking.scores[label]) for label in sent}
    for label, point in points.items():
        canvas.axes_of(label).plot(*point, **looks[label].dot(8))
    for axes in canvas.panels:
        axes.margins(y=0.12 if axes is canvas.main else 0.4)
        _name(axes, {k: at for k, at in points.items() if canvas.axes_of(k) is axes}, looks)


def _name(axes: Axes, points: Mapping[str, Point], looks: Mapping[str, Look]) -> None:
    """Puts each label in the nearest free place beside its point."""
    axes.autoscale_view(scalex=False)
    scale = 72 / axes.figure.dpi
    frame = Bbox(axes.bbox.get_points() * scale).padded(4)
    spots = {label: axes.transData.transform(at) * scale for label, at in points.items()}
    taken = [Bbox.from_bounds(x - 5, y - 5, 10, 10) for x, y in spots.values()]
    shifts = sorted(range(-132, 133, 6), key=abs)
    for label, (x, y) in spots.items():
        text = label_of(label)
        width = len(text) * LETTER * 72
        places = {}
        for up, side in product(shifts, (1, -1)):
            out = side * (8 if up == 0 else 18)
            places[out, up] = Bbox.from_bounds(
                x + min(out, out + side * width), y + up - 5, width, 10
            )
        free = (
            offset
            for offset, box in places.items()
            if frame.contains(*box.min)
            and frame.contains(*box.max)
            and not box.count_overlaps(taken)
        )
        out, up = next(free, (8, 0))
        taken.append(places[out, up])
        leader = {"arrowstyle": "-", "color": looks[label].colour, "lw": 0.6, "shrinkB": 5}
        axes.annotate(
            text,
            points[label],
            (out, up),
            textcoords="offset points",
            ha="left" if out > 0 else "right",
            va="center",
            gid=looks[label].tag,
            arrowprops=leader | {"relpos": (out < 0, 0.5), "patchA": None} if up else None,
        )
