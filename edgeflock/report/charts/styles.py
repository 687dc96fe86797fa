"""How each policy is drawn. Its marker and line tell it apart even without its colour."""

import colorsys
import math
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from matplotlib.colors import to_hex, to_rgb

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


def colour_of(label: str) -> str:
    """A policy's colour. It depends on the label alone, so it is the same on every page."""
    if label in _COLOURS:
        return _COLOURS[label]
    digest = sha256(label.encode(errors="backslashreplace")).digest()
    drawn = [
        colorsys.hls_to_rgb(hue / 256, 0.26 + 0.24 * lightness / 256, 0.75)
        for hue, lightness in zip(digest[::2], digest[1::2], strict=True)
    ]
    named = [to_rgb(colour) for colour in _COLOURS.values()]
    apart = (rgb for rgb in drawn if min(math.dist(rgb, other) for other in named) > 0.25)
    return to_hex(next(apart, drawn[0]))


def styles_for(kinds: Mapping[str, str]) -> dict[str, PolicyStyle]:
    """Two labels may have like colours, so the markers go by the policies' order on this page."""
    return {
        label: PolicyStyle(number, colour_of(label), _MARKERS[number % len(_MARKERS)], kind)
        for number, (label, kind) in enumerate(kinds.items())
    }
