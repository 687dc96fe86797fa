"""Writes labels beside the points of a chart, where they cover nothing.

Labels are placed one after another. Each tries boxes to the right and left of its point, ever
further up and down, and takes the first that is inside the axes and overlaps no marker or earlier
label. One that had to move is joined to its point by a line. Widths are estimated from the number
of letters, so nothing has to be rendered first.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from edgeflock.report.charts.canvas import LETTER

_SHIFTS = sorted(range(-132, 133, 6), key=abs)


class PointLabel(NamedTuple):
    """A text, and the marker that it names."""

    text: str
    point: tuple[float, float]
    radius: float
    """The marker's, in printer's points."""
    colour: str
    """That of the line from the marker to a text that had to move away."""
    tag: str | None = None


def write_labels(axes: Axes, labels: Sequence[PointLabel]) -> None:
    """Puts each label in the nearest free place. The axes' limits and position must be final."""
    scale = 72 / axes.figure.dpi
    frame = Bbox(axes.bbox.get_points() * scale).padded(4)
    spots = [axes.transData.transform(label.point) * scale for label in labels]
    taken = [
        Bbox([at - marked.radius, at + marked.radius])
        for at, marked in zip(spots, labels, strict=True)
    ]
    for label, (x, y) in zip(labels, spots, strict=True):
        free = (
            box
            for box in _places(label, x, y, frame)
            if frame.contains(*box.min)
            and frame.contains(*box.max)
            and not box.count_overlaps(taken)
        )
        box = next(free, None) or next(_places(label, x, y, frame))
        taken.append(box)
        up, leftwards = round(box.y0 + 5 - y), box.x1 < x
        leader = {"arrowstyle": "-", "color": label.colour, "lw": 0.6, "shrinkB": label.radius}
        axes.annotate(
            label.text,
            label.point,
            ((box.x1 if leftwards else box.x0) - x, up),
            textcoords="offset points",
            ha="right" if leftwards else "left",
            va="center",
            gid=label.tag,
            arrowprops=leader | {"relpos": (leftwards, 0.5), "patchA": None} if up else None,
        )


def _places(label: PointLabel, x: float, y: float, frame: Bbox) -> Iterator[Bbox]:
    """Beside the point, the nearest first; then from the frame's left edge, for a long text."""
    width = len(label.text) * LETTER * 72
    for up, side in product(_SHIFTS, (1, -1)):
        out = side * (label.radius + (3 if up == 0 else 13))
        yield Bbox.from_bounds(x + min(out, out + side * width), y + up - 5, width, 10)
    for up in _SHIFTS:
        yield Bbox.from_bounds(frame.x0 + 6, y + up - 5, width, 10)
