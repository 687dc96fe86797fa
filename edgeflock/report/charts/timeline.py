"""The charts of a measure over a run's slots, with the faults and the warm-up shaded."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from edgeflock.report.charts.canvas import Canvas, Chart, is_narrow, outlier_note, outliers_among
from edgeflock.report.charts.styles import FAULT, MUTED, PolicyStyle
from edgeflock.report.measures import Measure
from edgeflock.report.run import RunFindings

MOST_POINTS = 200
_ROW_HEIGHT = 0.24
_NAME_WIDTH = 1.3
"""The inches that a fault's name may take."""
_WARM_UP = "warm-up"
Spans = dict[str, list[tuple[int, int]]]


def timelines(
    run: RunFindings,
    slots: pl.DataFrame,
    faults: Sequence[Mapping[str, Any]],
    styles: Mapping[str, PolicyStyle],
) -> Iterator[Chart]:
    length = run.summary["slots"]
    step = max(math.ceil(length / MOST_POINTS), 1)
    spans = fault_spans([{"kind": _WARM_UP, "start": 0, "end": run.warmup}, *faults], length)
    for key in run.charted:
        measure = run.measures[key]
        lines = series(slots, measure, step)
        outliers = {}
        if measure.unit != "share":
            higher = key == "revenue" or (key == run.score.key and run.ranking.higher_is_better)
            totals = {label: totals[key] for label, totals in run.totals.items()}
            outliers = outliers_among(totals, higher)
        caption = (
            f"{measure.meaning.capitalize()}."
            + f" Each point stands for {step:,} slots; slots.csv has them all." * (step > 1)
            + " Slots shaded in red have a fault." * bool(spans.keys() - {_WARM_UP})
            + " The totals leave out the warm-up." * bool(run.warmup)
            + " The line of a failed policy ends where it failed." * bool(run.failures)
            + outlier_note(outliers)
        )
        shown = {label: styles[label] for label in (*run.ranking.order, *lines) if label in lines}
        draw = partial(draw_timeline, measure, lines, shown, outliers, spans, length)
        yield Chart(key.replace("_", "-"), f"{measure.title.capitalize()} over time", caption, draw)


def series(slots: pl.DataFrame, measure: Measure, step: int) -> dict[str, pl.DataFrame]:
    """For each policy, the mean `value` of every `step` slots, at their middle `slot`."""
    weight = pl.col("requests") if measure.per_request else pl.col("slot") * 0 + 1
    points = (
        slots.group_by("policy", period=pl.col("slot") // step, maintain_order=True)
        .agg(pl.col("slot").mean(), value=(pl.col(measure.key) * weight).sum() / weight.sum())
        .filter(pl.col("value").is_finite())
    )
    return {label: line for (label,), line in points.partition_by("policy", as_dict=True).items()}


def fault_spans(faults: Sequence[Mapping[str, Any]], length: int) -> Spans:
    """For each kind of fault, the stretches of slots that have one."""
    spans: Spans = {}
    for fault in sorted(faults, key=lambda fault: fault["start"]):
        start, end = fault["start"], min(fault["end"], length)
        if start < end:
            earlier = spans.setdefault(fault["kind"], [])
            if earlier and start <= earlier[-1][1]:
                start, end = earlier[-1][0], max(end, earlier.pop()[1])
            earlier.append((start, end))
    return spans


def _label_rows(spans: Spans, length: int, name: float) -> dict[str, int]:
    """The row above the chart that names each kind. A name is `name` slots wide."""
    rows: dict[str, int] = {}
    ends: dict[int, float] = {}
    for kind, stretches in spans.items():
        start = stretches[0][0]
        left = min(start, stretches[0][1] - name) if start + name > length else start
        rows[kind] = next(row for row in count() if ends.get(row, -math.inf) < left)
        ends[rows[kind]] = max(stretches[-1][1], start + name)
    return rows


def draw_timeline(
    measure: Measure,
    lines: Mapping[str, pl.DataFrame],
    styles: Mapping[str, PolicyStyle],
    outliers: Mapping[str, bool],
    spans: Spans,
    length: int,
    figure: Figure,
) -> None:
    name = length * _NAME_WIDTH / (2.9 if is_narrow(figure) else 6.5)
    rows = _label_rows(spans, length, name)
    headroom = _ROW_HEIGHT * len(set(rows.values()))
    canvas = Canvas(figure, measure, outliers=outliers, legend=styles, headroom=headroom)
    for label, style in reversed(list(styles.items())):
        line = lines[label]
        every = math.ceil(len(line) / 8)
        # Staggered markers stay apart where lines coincide.
        canvas.axes_of(label).plot(
            line["slot"].to_numpy(),
            line["value"].to_numpy(),
            markevery=(style.number % every, every),
            **style.line,
        )
    canvas.main.set_xlim(-0.5, max(length, 1) - 0.5)
    canvas.main.xaxis.set_major_locator(
        MaxNLocator(5 if canvas.narrow else 10, integer=True, min_n_ticks=1, steps=[1, 2, 5])
    )
    canvas.name_axes("slot", measure.title + " per slot" * (not measure.per_request))

    top = canvas.panels[0]
    inch = 1 / (top.get_position().height * figure.get_figheight())
    for kind, stretches in spans.items():
        bars = [(start - 0.5, end - start) for start, end in stretches]
        colour = MUTED if kind == _WARM_UP else FAULT
        for axes in canvas.panels:
            across = axes.get_xaxis_transform()
            axes.broken_barh(bars, (0, 1), transform=across, color=colour, alpha=0.08, lw=0)
        level, across = 1 + rows[kind] * _ROW_HEIGHT * inch, top.get_xaxis_transform()
        top.broken_barh(bars, (level, 0.03 * inch), transform=across, color=colour, clip_on=False)
        late = stretches[0][0] + name > length
        top.text(
            sum(bars[0]) if late else bars[0][0],
            level + 0.08 * inch,
            kind if kind == _WARM_UP else kind.replace("-", " "),
            transform=across,
            color=colour,
            ha="right" if late else "left",
        )
