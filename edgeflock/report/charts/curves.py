"""The charts of a sweep: means and their intervals, along one varied key."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise, product
from statistics import fmean

from matplotlib.figure import Figure

from edgeflock.model.units import BYTES, SECONDS, quantity
from edgeflock.report.charts.canvas import Canvas, Chart, label_of, outlier_note, outliers_among
from edgeflock.report.charts.styles import MUTED, PolicyStyle
from edgeflock.report.measures import Measure
from edgeflock.report.sweep import Estimate, Point, SweepFindings
from edgeflock.report.table import shortened

Curves = dict[str, list[Estimate | None]]
"""For each policy, an estimate at each value of the key, or None where every run failed."""


def curves(sweep: SweepFindings, styles: Mapping[str, PolicyStyle]) -> Iterator[Chart]:
    """A chart for each measure and each combination of the other keys, the score's first."""
    varied, order = sweep.varied, sweep.order
    key = max(varied, key=lambda key: len(varied[key]), default="")
    values = varied.get(key, [""])
    others = {name: choices for name, choices in varied.items() if name != key}
    panels = [dict(zip(others, fixed, strict=True)) for fixed in product(*others.values())]
    interval = " Bars are 95% intervals over the seeds." * (sweep.about["repeats"] > 1)
    plotted = [sweep.score.key, *["difference"] * (len(order) > 1), *sweep.headline[1:]]

    for what, (number, panel) in product(plotted, enumerate(panels, 1)):
        points = [tuple((panel | {key: value})[name] for name in varied) for value in values]
        paired = what == "difference"
        measure = sweep.score if paired else sweep.measures[what]
        lines: Curves = {
            label: [
                sweep.difference(at, label, order[0]) if paired else sweep.mean(at, label, what)
                for at in points
            ]
            for label in order
        }
        lines = {label: line for label, line in lines.items() if any(line)}
        flat = not any(estimate.mean for line in lines.values() for estimate in line if estimate)
        if not lines or (flat and what == "message_bytes"):
            continue
        title, caption, outliers = measure.title, f"{measure.meaning.capitalize()}.", {}
        if paired:
            title = f"{measure.title} minus that of {label_of(order[0])}"
            caption = "Paired by seed. A difference whose bar crosses zero may be chance."
        if measure.key in (sweep.score.key, "revenue"):
            means = _means(sweep, points, measure.key)
            outliers = outliers_among(means, measure.key == "revenue" or sweep.higher_is_better)
            outliers = outliers if lines.keys() - outliers.keys() else {}
        yield Chart(
            what.replace("_", "-") + f"-{number}" * (len(panels) > 1),
            ", ".join([title[0].upper() + title[1:], *(f"{k} = {v}" for k, v in panel.items())]),
            caption + interval + outlier_note(outliers),
            partial(draw_curves, measure, title, key, values, lines, styles, outliers, paired),
        )


def _means(sweep: SweepFindings, points: list[Point], key: str) -> dict[str, float]:
    found = {label: [sweep.mean(at, label, key) for at in points] for label in sweep.kinds}
    return {
        label: fmean(estimate.mean for estimate in line if estimate)
        for label, line in found.items()
        if any(line)
    }


def _numbers(values: list[str]) -> list[float] | None:
    """The values as numbers, if all are plain, or all are shares, sizes or lengths of time."""
    try:
        numbers = [float(value) for value in values]
    except ValueError:
        numbers = _amounts(values)
    return numbers if len(set(numbers)) > 1 and all(map(math.isfinite, numbers)) else None


def _amounts(values: list[str]) -> list[float]:
    """Empty unless all have units of one kind."""
    for units in ({"%": 1.0}, BYTES, SECONDS):
        amounts = [amount for value in values if (amount := quantity(value, units)) is not None]
        if len(amounts) == len(values):
            return amounts
    return []


def draw_curves(
    measure: Measure,
    title: str,
    key: str,
    values: list[str],
    lines: Curves,
    styles: Mapping[str, PolicyStyle],
    outliers: Mapping[str, bool],
    paired: bool,
    figure: Figure,
    published: Mapping[str, list[float | None]] | None = None,
) -> None:
    """Draws a line for each policy over the `values` of `key`, or dots if they are no numbers."""
    legend = {label: styles[label] for label in lines}
    canvas = Canvas(figure, measure, outliers=outliers, legend=legend)
    numbers = _numbers(values)
    places = numbers or list(range(len(values)))
    # Values that grow by a factor, such as 1, 4, 16 and 64, would crowd at the left.
    if numbers and 0 < 15 * min(numbers) < max(numbers):
        places = min(numbers, [math.log(number) for number in numbers], key=_unevenness)

    for rank, (label, line) in enumerate(lines.items()):
        aside = 0 if numbers else _aside(rank, lines, key)
        marks = sorted(zip(places, line, strict=True), key=lambda mark: mark[0])
        axes, style = canvas.axes_of(label), styles[label]
        axes.plot(
            [place + aside for place, _ in marks],
            [estimate.mean if estimate else math.nan for _, estimate in marks],
            zorder=3 - rank / len(lines),
            **(style.line if numbers else style.dot(6.5)),
        )
        bars = [
            (x + aside, estimate.low, estimate.high)
            for x, estimate in marks
            if estimate and estimate.low is not None
        ]
        if bars:
            across, low, high = zip(*bars, strict=True)
            axes.vlines(across, low, high, color=style.colour, linewidth=1, gid=style.tag)
            axes.plot(across * 2, low + high, "_", color=style.colour, markersize=5, gid=style.tag)
        if printed := (published or {}).get(label):
            heights = [math.nan if value is None else value for value in printed]
            beside = [place + aside for place in places]
            axes.plot(beside, heights, "x", color=style.colour, markersize=8, gid=style.tag)
    if published:
        canvas.panels[0].set_title("× as published", loc="right", fontsize=8, color=MUTED, pad=2)
    if paired:
        canvas.main.axhline(0, color=MUTED, linewidth=0.8, zorder=1)
    if measure.unit == "share" and not paired:
        canvas.limit_to_shares()

    if key:
        ticks = spaced_ticks(dict(zip(places, values, strict=True)), canvas)
    else:
        # With nothing varied, the dots stand side by side, each over its policy's name.
        letters = max((30 if canvas.narrow else 94) // len(lines) - 2, 3)
        ticks = {_aside(n, lines, key): shortened(label, letters) for n, label in enumerate(lines)}
    canvas.main.set_xticks(list(ticks), list(ticks.values()))
    if not numbers:
        canvas.main.set_xlim(-0.5, len(values) - 0.5)
    scale = " (log scale)" * (bool(numbers) and places is not numbers)
    up = f"difference in {measure.title}" if paired else title
    canvas.name_axes(label_of(key or "policy") + scale, up)


def _aside(rank: int, lines: Curves, key: str) -> float:
    """How far a policy's dot stands from the middle of its group."""
    return (0.6 if key else 1) * ((rank + 0.5) / len(lines) - 0.5)


def _unevenness(numbers: list[float]) -> float:
    steps = [after - before for before, after in pairwise(sorted(numbers))]
    return max(steps) / sum(steps)


def spaced_ticks(ticks: Mapping[float, str], canvas: Canvas) -> dict[float, str]:
    """As many of the values, as they were typed, as fit side by side."""
    texts = {place: label_of(text) for place, text in sorted(ticks.items())}
    room = (
        (max(texts) - min(texts))
        * (max(map(len, texts.values())) + 2)
        / (32 if canvas.narrow else 80)
    )
    kept: dict[float, str] = {}
    for place, text in texts.items():
        if not kept or place - max(kept) >= room:
            kept[place] = text
    return kept
