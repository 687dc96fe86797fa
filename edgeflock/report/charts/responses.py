"""The chart of a timed run's response times: what share of the requests waited longer than each."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from edgeflock.model.units import show_seconds
from edgeflock.report.charts.canvas import Canvas, Chart
from edgeflock.report.charts.styles import PolicyStyle
from edgeflock.report.measures import Measure

_WAITED_LONGER = Measure("waited_longer", "requests that waited longer", "", "share")
_RAREST = 1e-4
"""The axis ends here, beyond which the curve is a few requests' luck."""
_MARKERS = 6


def response_chart(times: pl.DataFrame, styles: Mapping[str, PolicyStyle]) -> Chart:
    """`times` is response_times.csv, and `styles` has the policies in the legend's order."""
    caption = (
        "The share of the requests that waited longer than each time. Lower and further left is "
        "better. A curve begins at the share that waited at all, and crosses 1% at the 99th "
        "percentile."
    )
    return Chart("response-times", "Response times", caption, partial(_draw, times, styles))


def _draw(times: pl.DataFrame, styles: Mapping[str, PolicyStyle], figure: Figure) -> None:
    canvas = Canvas(figure, _WAITED_LONGER, legend=styles, height=3.2)
    axes, waits = canvas.main, times.filter(pl.col("seconds") > 0)
    if waits.is_empty():
        axes.text(0.5, 0.5, "No request waited.", ha="center", transform=axes.transAxes)
        return
    # The quickest hundredth of the waits would stretch the axis over nothing.
    by_time = waits.sort("seconds")
    so_far = by_time["requests"].to_numpy().cumsum()
    quick = int(so_far.searchsorted(0.01 * so_far[-1]))
    shortest, longest = by_time["seconds"][quick] / 1.5, by_time["seconds"][-1] * 1.5
    for label, style in reversed(list(styles.items())):
        own = times.filter(policy=label)
        seconds, requests = own["seconds"].to_numpy(), own["requests"].to_numpy()
        longer = 1 - requests.cumsum() / max(requests.sum(), 1)
        across = np.geomspace(shortest, longest, 400)
        share = np.append(1.0, longer)[seconds.searchsorted(across, "right")]
        every = len(across) // _MARKERS
        marks = (style.number * 11 % every, every)
        axes.plot(across, np.maximum(share, _RAREST / 10), markevery=marks, **style.line)
    axes.set(xscale="log", yscale="log", xlim=(shortest, longest), ylim=(_RAREST, 1.2))
    wide = longest > (300 if not canvas.narrow else 20) * shortest
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="y", which="minor", length=0)
    canvas.name_axes("response time (log scale)", _WAITED_LONGER.title)


def _tick(seconds: float, _: int) -> str:
    return show_seconds(seconds) if seconds < 1 else f"{seconds:,.0f} s"
