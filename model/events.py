"""What a per-request cache is given, and the fills and evictions that it answers with."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints, ints

SLOT_START = -1
"""The row of a change that comes before a slot's first request."""
ORIGIN = -1
"""In the place of a site, as the source of some bytes."""
NOWHERE = -1
"""No site."""


class RequestBatch(NamedTuple):
    """Requests at one site, in order: one under `serve`, and a slot's worth in the emulation."""

    item: Ints
    """An id and never an index: a catalogue number in the emulation, and a hash under `serve`."""
    size: Floats
    count: Ints  # type: ignore[assignment]
    """Nearly always 1. A row of more, the tail of a long run of one request, may cause no fill."""
    time: Floats | None = None
    lifetime: Floats | None = None
    """Where copies expire: the seconds from slot 0's start, and for which a new copy is fresh."""

    def take(self, rows: Ints | Bools | slice) -> "RequestBatch":
        return RequestBatch._make(None if column is None else column[rows] for column in self)


class Changes(NamedTuple):
    """One cache's fills and evictions in order, each with the row of the request that caused it."""

    row: Ints
    item: Ints
    fill: Bools
    """False for an eviction."""

    @classmethod
    def of(cls, changes: Iterable[tuple[int, int, bool]] = ()) -> Self:
        row, item, fill = ints(list(changes)).reshape(-1, 3).T
        return cls(ints(row), ints(item), fill != 0)


class Events(NamedTuple):
    """Fills and evictions at any sites. `row` counts over all of a slot's requests."""

    row: Ints
    site: Ints
    item: Ints
    fill: Bools

    @classmethod
    def joined(cls, parts: Iterable["Events"]) -> "Events":
        parts = [part for part in parts if len(part.row)]
        if len(parts) < 2:
            return parts[0] if parts else cls(ints(), ints(), ints(), np.zeros(0, bool))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "Events":
        return Events(self.row[which], self.site[which], self.item[which], self.fill[which])
