"""The map as a still figure: the best policy in the last slot."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from edgeflock.model.arrays import Floats
from edgeflock.report.charts.canvas import Chart, label_of
from edgeflock.report.charts.labels import PointLabel, write_labels
from edgeflock.report.charts.styles import INK
from edgeflock.report.map.layout import SIDE
from edgeflock.report.map.link_load import weight_of
from edgeflock.report.map.site_map import SiteMap

EMPTY, FULL = "#f4f8fc", "#084a8c"
_INCHES = 6.0


def still_map(site_map: SiteMap) -> Chart:
    return Chart("map", "Sites and links", "", partial(_draw, site_map))


def _draw(site_map: SiteMap, figure: Figure) -> None:
    figure.set_size_inches(
        _INCHES + 1.2, _INCHES * max(site_map.places[:, 1].max() / SIDE, 0.4) + 0.6
    )
    figure.set_layout_engine("constrained")
    axes = figure.add_subplot(aspect="equal", adjustable="datalim")
    axes.set_axis_off()
    links = list(site_map.places[site_map.links])
    axes.add_collection(LineCollection(links, color="#a5b0bc", lw=0.6, alpha=site_map.link_opacity))
    load = site_map.frames.load[-1]
    held = site_map.frames.count[site_map.labels.index(site_map.first), -1]
    radius = site_map.radius * np.maximum(np.sqrt(load / max(load.max(), 1)), 0.25)
    dots = axes.scatter(
        site_map.places[:, 0],
        site_map.places[:, 1],
        s=(2 * radius * _INCHES * 72 / SIDE) ** 2,
        c=held,
        cmap=LinearSegmentedColormap.from_list("held", [EMPTY, FULL]),
        vmin=0,
        vmax=max(held.max(), 1),
        edgecolors=INK,
        linewidths=0.3,
        zorder=3,
    )
    if site_map.first in site_map.loads:
        _draw_link_load(site_map, radius, figure, axes)
    axes.margins(0.08)
    axes.invert_yaxis()
    slot = site_map.frames.slots[-1]
    axes.set_title(f"{label_of(site_map.first)} in slot {slot}; area shows requests", fontsize=9)
    figure.colorbar(dots, shrink=0.5, label="items held", ticks=MaxNLocator(integer=True))
    if len(site_map.sites) <= 40:
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        named = zip(site_map.sites, site_map.places, radius * _INCHES * 72 / SIDE, strict=True)
        write_labels(
            axes, [PointLabel(label_of(name), (x, y), r, INK) for name, (x, y), r in named]
        )


def _draw_link_load(site_map: SiteMap, radius: Floats, figure: Figure, axes: Axes) -> None:
    """Wider for more bytes. Each site's link from the origin comes from above."""
    load, places = site_map.loads[site_map.first], site_map.places
    above = places - np.column_stack((np.zeros(len(radius)), radius + 0.035 * SIDE))
    lines = LineCollection(
        [*places[site_map.links], *np.stack((places, above), axis=1)],
        linewidths=(5 * weight_of(load.volume, site_map.most_bytes)).tolist(),
        cmap=LinearSegmentedColormap.from_list("busy", site_map.load_colours),
    )
    lines.set(array=load.busy, clim=(0, 1))
    axes.add_collection(lines)
    label = "link busy over the run"
    figure.colorbar(lines, ax=axes, shrink=0.5, label=label, format=PercentFormatter(1))
