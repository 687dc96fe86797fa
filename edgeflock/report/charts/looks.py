"""How each policy is drawn. Its marker and line tell it apart even without its colour."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

INK, MUTED, RULE, FAULT = "#1d2733", "#5b6775", "#e2e6eb", "#a6411d"
# From the palettes of Okabe and Ito and of Paul Tol, without the colours that vanish on white.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#332288"),
    *("#56b4e9", "#882255", "#999933", "#222222", "#44aa99", "#aa4499"),
)
_MARKERS = "os^DvP<X>*phd"
_DASHES = {
    "centralized": (0, (4, 1.8)),
    "per-request": (0, (1, 1.6)),
    "no cache": (0, (6, 2, 1, 2)),
}


@dataclass(frozen=True)
class Look:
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


def looks_for(kinds: Mapping[str, str]) -> dict[str, Look]:
    turn = count()
    return {
        label: Look(
            number,
            "#8a939e" if kind == "no cache" else _COLOURS[next(turn) % len(_COLOURS)],
            _MARKERS[number % len(_MARKERS)],
            kind,
        )
        for number, (label, kind) in enumerate(kinds.items())
    }
