"""Reads each site's load and holdings in a sample of slots, in bounded memory.

placements.csv has only changes, and may be larger than memory, so it is read in pieces, twice. The
first pass adds each change to the first frame that shows it; running sums then give each site's
number of items and space used. It also ranks the items by how widely they are held. The second pass
follows as many of the top items as the limits allow, and keeps a change only if it was not undone
before the next frame.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats, Ints
from edgeflock.records.cells import guard
from edgeflock.records.folder import LOAD, MAP_SLOTS, PLACEMENTS, map_slots

MOST_CELLS = 300_000
"""A cell is one site under one policy in one frame."""
MOST_CHANGES = 250_000
MOST_NAMED = 2_000
PIECE_BYTES = 4 << 20


@dataclass(frozen=True)
class Frames:
    """The slots that the map can show, each a frame. Arrays are by policy, frame and site."""

    slots: Ints
    load: Ints
    """By frame and site: all policies see the same requests."""
    count: Ints
    used: Floats
    named: Ints
    """The items that are followed one by one, the most widely held first."""
    unnamed: int
    """How many other items were held in some frame."""
    changes: Ints
    """Sorted rows of a cell's flat index and a place in `named`: there the item came or went."""


def read_frames(
    folder: Path, network: Mapping[str, Any], labels: Sequence[str], length: int
) -> Frames:
    sites, items = network["sites"]["id"], network["items"]["id"]
    size = np.array(network["items"]["size"], float)
    frames = min(length, MAP_SLOTS, max(MOST_CELLS // (len(sites) * len(labels)), 1))
    slots = map_slots(length, frames)
    shape = len(labels), frames, len(sites)
    names = {"policy": labels, "site": sites, "item": items, "action": ("evict", "add")}

    def changes() -> Iterator[tuple[Ints, Ints, Ints, Ints]]:
        """For each row, the first frame that shows it, its cell, its item, and +1 or -1."""
        for rows in _batches(folder / PLACEMENTS, names):
            frame = np.searchsorted(slots, rows["slot"])
            cell = np.ravel_multi_index((rows["policy"], frame, rows["site"]), shape)
            yield frame, cell, rows["item"], 2 * rows["action"] - 1

    count, used = np.zeros((2, np.prod(shape)))
    presence, rows = np.zeros((2, len(items)))
    for frame, cell, item, sign in changes():
        count += np.bincount(cell, sign, len(count))
        used += np.bincount(cell, sign * size[item], len(used))
        presence += np.bincount(item, sign * (frames - frame), len(items))
        rows += np.bincount(item, minlength=len(items))

    held = np.argsort(-presence, kind="stable")[: np.count_nonzero(presence)]
    # An item changes at most once a cell, and at most twice for each cell that holds it.
    cost = np.minimum(np.minimum(rows, 2 * presence), len(count))[held]
    named = held[cost.cumsum() <= MOST_CHANGES][:MOST_NAMED]
    place = np.full(len(items), -1)
    place[named] = np.arange(len(named))
    flips = np.zeros(0, np.int64)
    for _, cell, item, _ in changes():
        keys = (cell * MOST_NAMED + place[item])[place[item] >= 0]
        keys, times = np.unique(np.concatenate((flips, keys)), return_counts=True)
        flips = keys[times % 2 == 1]

    return Frames(
        slots,
        _load(folder / LOAD, sites, slots),
        count.reshape(shape).cumsum(axis=1).round().astype(np.int64),
        used.reshape(shape).cumsum(axis=1).clip(0),
        named,
        len(held) - len(named),
        np.column_stack(np.divmod(flips, MOST_NAMED)),
    )


def _load(path: Path, sites: Sequence[str], slots: Ints) -> Ints:
    load = np.zeros((len(slots), len(sites)), np.int64)
    for rows in _batches(path, {"site": sites}):
        shown = np.isin(rows["slot"], slots)
        load[np.searchsorted(slots, rows["slot"][shown]), rows["site"][shown]] = rows["requests"][
            shown
        ]
    return load


def _batches(path: Path, names: Mapping[str, Sequence[str]]) -> Iterator[dict[str, Ints]]:
    """A table of any length in pieces, with each name replaced by its place in `names`."""
    types = {
        column: pl.Enum([guard(name).encode(errors="backslashreplace").decode() for name in known])
        for column, known in names.items()
    }
    with path.open("rb") as file:
        header = file.readline()
        while piece := file.read(PIECE_BYTES):
            piece += file.readline()
            # A line break inside quotes does not end a row.
            while piece.count(b'"') % 2 and (more := file.readline()):
                piece += more
            table = pl.read_csv(header + piece, schema_overrides=types)
            if table.null_count().sum_horizontal().item():
                raise ValueError("a row lacks a value")
            yield {c.name: c.to_physical().cast(pl.Int64).to_numpy() for c in table}
