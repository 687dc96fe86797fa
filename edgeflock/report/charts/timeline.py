"""A measure over a run's slots, with the faults shaded."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from edgeflock.report.charts.canvas import Canvas, Chart, far_note, far_off
from edgeflock.report.charts.looks import FAULT, Look
from edgeflock.report.comparison import Comparison
from edgeflock.report.measures import Measure

MOST_POINTS = 200
_LANE = 0.24
_NAME_WIDTH = 0.2
"""The share of the axis that a fault's name may take."""
Spans = dict[str, list[tuple[int, int]]]


def timelines(
    run: Comparison,
    slots: pl.DataFrame,
    faults: Sequence[Mapping[str, Any]],
    looks: Mapping[str, Look],
) -> Iterator[Chart]:
    length = run.summary["slots"]
    step = max(math.ceil(length / MOST_POINTS), 1)
    spans = _spans(faults, length)
    for key in dict.fromkeys([run.score.key, "revenue", "hit_ratio"]):
        measure = run.measures[key]
        lines = series(slots, measure, step)
        far = {}
        if key != "hit_ratio":
            totals = {label: totals[key] for label, totals in run.totals.items()}
            far = far_off(totals, key == "revenue" or run.ranking.higher_is_better)
        caption = (
            f"{measure.meaning.capitalize()}."
            + f" Each point stands for {step:,} slots; slots.csv has them all." * (step > 1)
            + " Shaded slots have a fault." * bool(spans)
            + " The line of a failed policy ends where it failed." * bool(run.failures)
            + far_note(far)
        )
        shown = {label: looks[label] for label in (*run.ranking.order, *lines) if label in lines}
        draw = partial(_draw, measure, lines, shown, far, spans, length)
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


def _spans(faults: Sequence[Mapping[str, Any]], length: int) -> Spans:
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


def _tasks(spans: Spans, length: int) -> dict[str, int]:
    """The row above the chart that names each kind. Kinds share one where their names fit."""
    channels: dict[str, int] = {}
    ends: dict[int, float] = {}
    for kind, stretches in spans.items():
        start, name = stretches[0][0], _NAME_WIDTH * length
        left = min(start, stretches[0][1] - name) if start + name > length else start
        channels[kind] = next(channel for channel in count() if ends.get(channel, -math.inf) < left)
        ends[channels[kind]] = max(stretches[-1][1], start + name)
    return channels


def _draw(
    measure: Measure,
    lines: Mapping[str, pl.DataFrame],
    looks: Mapping[str, Look],
    far: Mapping[str, bool],
    spans: Spans,
    length: int,
    figure: Figure,
) -> None:
    channels = _tasks(spans, length)
    headroom = _LANE * len(set(channels.values()))
    canvas = Canvas(figure, measure, far=far, legend=looks, headroom=headroom)
    for label, look in reversed(list(looks.items())):
        line = lines[label]
        every = math.ceil(len(line) / 8)
        # Staggered markers stay apart where lines coincide.
        canvas.axes_of(label).plot(
            line["slot"].to_numpy(),
            line["value"].to_numpy(),
            markevery=(look.number % every, every),
            **look.line,
        )
    canvas.main.set_xlim(-0.5, max(length, 1) - 0.5)
    canvas.main.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    canvas.name_axes("slot", measure.title + " per slot" * (not measure.per_request))

    top = canvas.panels[0]
    inch = 1 / (top.get_position().height * figure.get_figheight())
    for kind, stretches in spans.items():
        bars = [(start - 0.5, end - start) for start, end in stretches]
        for axes in canvas.panels:
            across = axes.get_xaxis_transform()
            axes.broken_barh(bars, (0, 1), transform=across, color=FAULT, alpha=0.08, lw=0)
        level, across = 1 + channels[kind] * _LANE * inch, top.get_xaxis_transform()
        top.broken_barh(bars, (level, 0.03 * inch), transform=across, color=FAULT, clip_on=False)
        late = stretches[0][0] + _NAME_WIDTH * length > length
        top.text(
            sum(bars[0]) if late else bars[0][0],
            level + 0.08 * inch,
            kind.replace("-", " "),
            transform=across,
            color=FAULT,
            ha="right" if late else "left",
        )
