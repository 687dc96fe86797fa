"""The chart of where each policy's served bytes came from, slot by slot."""

import math
from collections.abc import Mapping
from functools import partial

import polars as pl
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from edgeflock.report.charts.canvas import LETTER, Chart, is_narrow
from edgeflock.report.charts.styles import INK
from edgeflock.report.charts.timeline import MOST_POINTS
from edgeflock.report.run import RunFindings
from edgeflock.report.table import shortened

SOURCES = {
    "local_bytes": ("this site", "#084a8c"),
    "peer_served_bytes": ("a peer", "#7fb5e0"),
    "origin_served_bytes": ("the origin", "#f0d9a8"),
}
"""For each column of slots.csv, its name in the legend and its colour."""
MOST_PANELS = 12


def sources_chart(run: RunFindings, slots: pl.DataFrame) -> Chart:
    length, order = run.summary["slots"], run.ranking.order
    shares = source_shares(slots, max(math.ceil(length / MOST_POINTS), 1))
    shown = {label: shares[label] for label in order[:MOST_PANELS] if label in shares}
    caption = (
        "The share of the bytes served to users that came from a site that covers them, from a "
        "peer, and from the origin. Fills that no request carried are not in it."
        + " The warm-up ends at the dashed line." * bool(run.warmup)
        + f" These are the best {MOST_PANELS} policies." * (len(order) > MOST_PANELS)
    )
    draw = partial(_draw, shown, length, run.warmup)
    return Chart("sources", "Where the bytes came from", caption, draw)


def source_shares(slots: pl.DataFrame, step: int) -> dict[str, pl.DataFrame]:
    """For each policy, each source's share of every `step` slots' bytes, at their middle `slot`."""
    total = pl.sum_horizontal(*SOURCES)
    points = (
        slots.group_by("policy", period=pl.col("slot") // step, maintain_order=True)
        .agg(pl.col("slot").mean(), pl.col(*SOURCES).sum())
        .with_columns((pl.col(name) / total).fill_nan(0) for name in SOURCES)
    )
    return {label: rows for (label,), rows in points.partition_by("policy", as_dict=True).items()}


def _draw(shares: Mapping[str, pl.DataFrame], length: int, warmup: int, figure: Figure) -> None:
    across = max(min(len(shares), 1 if is_narrow(figure) else 3), 1)
    down = max(math.ceil(len(shares) / across), 1)
    width, height = figure.get_figwidth(), 0.55 + 1.55 * down
    figure.set_figheight(height)
    margins = {"left": 0.55 / width, "right": 1 - 0.15 / width}
    margins |= {"top": 1 - 0.6 / height, "bottom": 0.45 / height}
    grid = figure.add_gridspec(down, across, hspace=0.55, wspace=0.08, **margins)
    for number, (label, points) in enumerate(shares.items()):
        axes = figure.add_subplot(grid[divmod(number, across)])
        # Each value holds for its whole slot, so that a run of one slot shows too.
        slots = [-0.5, *points["slot"], length - 0.5]
        layers = [[share[0], *share, share[-1]] for share in points[list(SOURCES)]]
        axes.stackplot(slots, layers, colors=[colour for _, colour in SOURCES.values()])
        if warmup:
            axes.axvline(warmup - 0.5, color=INK, linewidth=0.8, linestyle=(0, (3, 2)))
        axes.set(xlim=(-0.5, length - 0.5), ylim=(0, 1), yticks=[0, 0.5, 1])
        axes.set_title(shortened(label, int((width - 0.9) / across / LETTER)), fontsize=9, y=1)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.tick_params(labelleft=number % across == 0)
        if number >= len(shares) - across:
            axes.set_xlabel("slot")
    handles = [Patch(color=colour, label=name) for name, colour in SOURCES.values()]
    figure.legend(handles=handles, loc="upper center", ncols=len(handles), handlelength=1)
