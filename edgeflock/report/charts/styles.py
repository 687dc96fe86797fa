"""How each policy is drawn. Its marker and line tell it apart even without its colour."""

import colorsys
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from zlib import crc32

from matplotlib.colors import to_rgb

INK, MUTED, RULE, FAULT = "#1d2733", "#5b6775", "#e2e6eb", "#a6411d"
# From the palettes of Okabe and Ito and of Paul Tol, without the colours that vanish on white.
_COLOURS = {
    "flock": "#0072b2",
    "planner": "#d55e00",
    "ol-medc": "#009e73",
    "dca": "#cc79a7",
    "lru:cooperate=true": "#e69f00",
    "central-flock": "#56b4e9",
    "flock-cache": "#332288",
    "central-cache": "#aa4499",
    "lru": "#882255",
    "gdsf:cooperate=true": "#999933",
    "mfu": "#44aa99",
    "ip-medc": "#222222",
    "none": "#8a939e",
}
_PALETTE = [
    *(colour for label, colour in _COLOURS.items() if label != "none"),
    *("#cc3311", "#ee3377", "#8c510a", "#7b3fe4"),
]
DISTINCT = 0.2
"""The `difference` from which two lines do not pass for shades of one colour."""
_MARKERS = "os^DvP<X>*phd"
_DASHES = {
    "centralized": (0, (4, 1.8)),
    "per-request": (0, (1, 1.6)),
    "no cache": (0, (6, 2, 1, 2)),
}


@dataclass(frozen=True)
class PolicyStyle:
    """The colour, marker and line of one policy."""

    number: int
    """Joins what is drawn of one policy, so that the page can pick it out."""
    colour: str
    marker: str
    kind: str

    @property
    def line(self) -> dict[str, Any]:
        """Arguments for `Axes.plot`."""
        return {
            "color": self.colour,
            "marker": self.marker,
            "linestyle": _DASHES.get(self.kind, "-"),
            "markerfacecolor": "white" if self.kind == "centralized" else self.colour,
            "markersize": 7 if self.marker == "*" else 5,
            "gid": self.tag,
        }

    def dot(self, size: float) -> dict[str, Any]:
        """The same, for markers without a line."""
        return self.line | {"linestyle": "", "markersize": size, "markeredgewidth": 1.4}

    @property
    def tag(self) -> str:
        return f"policy-{self.number}"


def styles_for(kinds: Mapping[str, str]) -> dict[str, PolicyStyle]:
    """Markers go by the policies' order on this page, so they differ even where colours run out."""
    colours = {label: _COLOURS[label] for label in kinds if label in _COLOURS}
    for label in kinds:
        if label not in colours:
            colours[label] = _colour_beside(label, list(colours.values()))
    return {
        label: PolicyStyle(number, colours[label], _MARKERS[number % len(_MARKERS)], kind)
        for number, (label, kind) in enumerate(kinds.items())
    }


def _colour_beside(label: str, taken: Sequence[str]) -> str:
    """The label's own colour of the palette, or if that is like one `taken`, the least like any."""

    def clearance(colour: str) -> float:
        return min((difference(colour, other) for other in taken), default=math.inf)

    own = _PALETTE[crc32(label.encode(errors="backslashreplace")) % len(_PALETTE)]
    return own if clearance(own) >= DISTINCT else max(_PALETTE, key=clearance)


def difference(one: str, other: str) -> float:
    """How unlike two colours look as thin lines, where lightness tells less than hue does."""
    first, second = (colorsys.rgb_to_yiq(*to_rgb(colour)) for colour in (one, other))
    return math.dist((first[0] / 2, *first[1:]), (second[0] / 2, *second[1:]))
