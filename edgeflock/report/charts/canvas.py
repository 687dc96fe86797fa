"""The axes and legend that the charts share, and the saving of a chart as a file."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, PercentFormatter

from edgeflock.report.charts.styles import INK, MUTED, RULE, PolicyStyle
from edgeflock.report.measures import Measure
from edgeflock.report.table import shortened

WIDTH, NARROW = 9.0, 4.0
"""A chart's width in inches, and that of its second drawing, for a phone."""
LETTER = 0.071
"""The inches that a letter of a label takes, on average."""
_LONGEST_LABEL = 40
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#aab2bc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": RULE,
    "lines.linewidth": 1.5,
    "xtick.color": "#aab2bc",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "ytick.major.size": 0,
    "legend.frameon": False,
    "svg.hashsalt": "edgeflock",
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}
_NO_DATE: dict[str, dict[str, Any]] = {
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": {"CreationDate": None},
}


@dataclass(frozen=True)
class Chart:
    """A figure with its title and caption, drawn when it is saved."""

    name: str
    """Its file's name, without the ending. It holds no text of a user's."""
    title: str
    caption: str
    draw: Callable[[Figure], None]

    def saved(self, form: str, *, live_text: bool = False, width: float = WIDTH) -> bytes:
        """The chart as pdf, svg or png. With `live_text`, an SVG's viewer draws the letters."""
        defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
        style: Any = defaults | _STYLE | {"svg.fonttype": "none" if live_text else "path"}
        with matplotlib.rc_context(style), warnings.catch_warnings(), BytesIO() as file:
            warnings.filterwarnings("ignore" if live_text else "once", "Glyph .* missing")
            self.draw(figure := Figure((width, 1)))
            figure.savefig(file, format=form, metadata=_NO_DATE.get(form))
            return file.getvalue()


def is_narrow(figure: Figure) -> bool:
    return figure.get_figwidth() < WIDTH


def label_of(text: str) -> str:
    return shortened(text, _LONGEST_LABEL)


class _ByteLocator(MaxNLocator):
    """Ticks at round numbers of KiB, MiB and so on."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        unit = 1024 ** int(math.log(max(vmax, 1), 1024))
        return [tick * unit for tick in super().tick_values(vmin / unit, vmax / unit)]


class Canvas:
    """The axes for one measure, with a second pair for outliers that would flatten the rest.

    Margins are fixed in inches: a layout engine would double the time to draw.
    """

    def __init__(
        self,
        figure: Figure,
        measure: Measure,
        *,
        outliers: Mapping[str, bool] | None = None,
        legend: Mapping[str, PolicyStyle] | None = None,
        headroom: float = 0.0,
        height: float = 2.6,
    ) -> None:
        """`outliers` has, for each such policy, whether it lies above the rest."""
        self._outliers = outliers or {}
        self.narrow, width, legend = is_narrow(figure), figure.get_figwidth(), legend or {}
        entry = 0.82 + LETTER * max((len(label_of(label)) for label in legend), default=0)
        if self.narrow:
            columns = max(int(width / entry), 1)
            right, below = 0.25, 0.2 * math.ceil(len(legend) / columns) + 0.1 * bool(legend)
        else:
            right, below = entry if legend else 0.25, 0
            height = max(height, 1.2 + 0.2 * len(legend))
        left, bottom, top, gap = 0.8, 0.5 + below, 0.15 + headroom, 0.2
        heights = [height, *[0.75] * bool(self._outliers)]
        above = any(self._outliers.values())
        total = bottom + sum(heights) + gap * (len(heights) - 1) + top
        figure.set_figheight(total)

        self.panels: list[Axes] = []
        """From top to bottom."""
        edge = total - top
        for tall in reversed(heights) if above else heights:
            edge -= tall
            box = left / width, edge / total, 1 - (left + right) / width, tall / total
            self.panels.append(figure.add_axes(box, sharex=next(iter(self.panels), None)))
            edge -= gap
        self.main, self._other = (self.panels[-1], self.panels[0])[:: 1 if above else -1]
        locator = _ByteLocator if measure.unit == "bytes" else MaxNLocator
        for axes in self.panels:
            axes.yaxis.set_major_locator(locator(7 if axes is self.main else 3, steps=[1, 2, 5]))
            axes.yaxis.set_major_formatter(_ticks_for(measure))
            axes.tick_params(labelbottom=axes is self.panels[-1], bottom=axes is self.panels[-1])
        if self._outliers:
            self._other.set_facecolor("#f6f7f9")
            self._other.set_ylabel("own scale", fontsize=8, style="italic")
        if legend and self.narrow:
            _legend(figure, legend, (0.01, (below + 0.05) / total), columns)
        elif legend:
            _legend(figure, legend, (1 - (right - 0.1) / width, 1 - (top - 0.1) / total), 1)

    def axes_of(self, label: str) -> Axes:
        return self._other if label in self._outliers else self.main

    def name_axes(self, across: str, up: str) -> None:
        self.panels[-1].set_xlabel(across)
        self.main.set_ylabel(up)

    def limit_to_shares(self) -> None:
        """Ends the axis at 0% and 100%, which the interval of a few seeds may run far past."""
        for axes in self.panels:
            low, high = axes.get_ylim()
            margin = 0.02 * (min(high, 1) - max(low, 0))
            axes.set_ylim(max(low, -margin), min(high, 1 + margin))


def outliers_among(means: Mapping[str, float], higher_is_better: bool) -> dict[str, bool]:
    """The policies that miss the best by several times its size, as `Canvas` takes them."""
    best = (max if higher_is_better else min)(means.values(), default=0)
    size = abs(best) or min((abs(mean) for mean in means.values() if mean), default=0)
    return {
        label: not higher_is_better for label, mean in means.items() if abs(mean - best) > 4 * size
    }


def outlier_note(outliers: Mapping[str, bool]) -> str:
    return " Policies far from the rest have a panel with its own scale." if outliers else ""


def _ticks_for(measure: Measure) -> Any:
    if measure.unit == "share":
        return PercentFormatter(1)
    if measure.unit == "bytes":
        return FuncFormatter(lambda x, _: measure.writer([x])(x))
    if measure.unit == "seconds" and measure.per_request:
        return FuncFormatter(lambda x, _: f"{round(x, 12):z,.6g} s")
    large = EngFormatter(sep="")
    return FuncFormatter(lambda x, _: large(x) if abs(x) >= 1e6 else f"{round(x, 12):z,.6g}")


def _legend(
    figure: Figure, styles: Mapping[str, PolicyStyle], corner: tuple[float, float], columns: int
) -> None:
    handles: Sequence[Line2D] = [Line2D([], [], **style.line) for style in styles.values()]
    # Labels are set afterwards, as a legend skips those that begin with an underscore.
    blank = [" "] * len(styles)
    legend = figure.legend(
        handles, blank, loc="upper left", bbox_to_anchor=corner, handlelength=3, ncols=columns
    )
    for text, line, label in zip(legend.get_texts(), legend.get_lines(), styles, strict=True):
        text.set(text=label_of(label), gid=styles[label].tag)
        line.set_gid(styles[label].tag)
