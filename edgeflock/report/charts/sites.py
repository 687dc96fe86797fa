"""The map as a still figure: the best policy in the last slot."""

from functools import partial

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from edgeflock.report.charts.canvas import Chart, label_of
from edgeflock.report.charts.looks import INK
from edgeflock.report.map.atlas import Atlas
from edgeflock.report.map.layout import SIDE

EMPTY, FULL = "#f4f8fc", "#084a8c"
_INCHES = 6.0


def still_map(atlas: Atlas) -> Chart:
    return Chart("map", "Sites and links", "", partial(_draw, atlas))


def _draw(atlas: Atlas, figure: Figure) -> None:
    figure.set_size_inches(_INCHES + 1.2, _INCHES * max(atlas.places[:, 1].max() / SIDE, 0.4) + 0.6)
    figure.set_layout_engine("constrained")
    axes = figure.add_subplot(aspect="equal", adjustable="datalim")
    axes.set_axis_off()
    links = list(atlas.places[atlas.links])
    axes.add_collection(LineCollection(links, color="#a5b0bc", lw=0.6, alpha=atlas.link_opacity))
    load = atlas.frames.load[-1]
    held = atlas.frames.count[atlas.labels.index(atlas.first), -1]
    radius = atlas.radius * np.maximum(np.sqrt(load / max(load.max(), 1)), 0.25)
    dots = axes.scatter(
        atlas.places[:, 0],
        atlas.places[:, 1],
        s=(2 * radius * _INCHES * 72 / SIDE) ** 2,
        c=held,
        cmap=LinearSegmentedColormap.from_list("held", [EMPTY, FULL]),
        vmin=0,
        vmax=max(held.max(), 1),
        edgecolors=INK,
        linewidths=0.3,
        zorder=3,
    )
    for name, place, size in zip(atlas.sites, atlas.places, radius, strict=True):
        if len(atlas.sites) <= 40:
            below = (0, -size * _INCHES * 72 / SIDE - 9)
            axes.annotate(label_of(name), place, below, textcoords="offset points", ha="center")
    axes.margins(0.08)
    axes.invert_yaxis()
    slot = atlas.frames.slots[-1]
    axes.set_title(f"{label_of(atlas.first)} in slot {slot}; area shows requests", fontsize=9)
    figure.colorbar(dots, shrink=0.5, label="items held", ticks=MaxNLocator(integer=True))
