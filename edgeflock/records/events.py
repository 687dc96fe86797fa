"""events.parquet: every request, fill and eviction of a run, in order.

Events are appended to a spool file as slots finish, so that a resumed run can cut it back to a
checkpoint. At the end the spool streams into Parquet, a block at a time.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from edgeflock.emulation.slots import SlotEvents
from edgeflock.model.world import World
from edgeflock.records.storage import replacing, writing

EVENTS, SPOOL = "events.parquet", "events.spool"
_ACTIONS = ("serve", "evict", "fill")
_NUMBERS = ("policy", "site", "item", "source", "via", "count")
_RECORD = np.dtype([("request", "<i8"), ("action", "u1"), *((name, "<i4") for name in _NUMBERS)])
_COLUMNS = ("policy", "request", "action", "site", "item", "source", "via")
_BLOCK = 100_000


class EventLog:
    def __init__(self, folder: Path, world: World, labels: Sequence[str]) -> None:
        self._spool = folder / SPOOL
        self._world = world
        self._labels = labels

    def length(self) -> int:
        """The spool's length, once it is on the disk."""
        with writing(self._spool), self._spool.open("ab") as spool:
            os.fsync(spool.fileno())
            return spool.tell()

    def cut_to(self, length: int) -> None:
        with writing(self._spool), self._spool.open("ab") as spool:
            spool.truncate(length)

    def add(self, slot: SlotEvents) -> None:
        requests, replay = slot.requests, slot.replay
        events = replay.events
        first = slot.first_request + np.cumsum(requests.count) - requests.count
        records = np.empty(len(requests) + len(events.row), _RECORD)
        # Each request comes before the changes that it caused, and after those of earlier ones.
        rows = np.arange(len(requests))
        serves = rows + events.row.searchsorted(rows)
        changes = np.arange(len(events.row)) + events.row + 1
        # A change at the slot's start has row -1, and so takes the number of the first request.
        number = np.append(first, slot.first_request)[events.row]
        records["policy"] = slot.channel
        for name, of_serves, of_changes in (
            ("request", first, number),
            ("action", 0, 1 + events.fill),
            ("site", slot.home, events.site),
            ("item", requests.item, events.item),
            ("source", replay.served.source, replay.source),
            ("via", replay.served.via, -1),
            ("count", requests.count, 1),
        ):
            records[name][serves], records[name][changes] = of_serves, of_changes
        with writing(self._spool), self._spool.open("ab") as spool:
            spool.write(records.data)

    def write_parquet(self) -> None:
        schema = {name: pl.Int64 if name == "request" else pl.String for name in _COLUMNS}
        source = register_io_source(lambda *_: self._frames(), schema=schema)
        with replacing(self._spool.with_name(EVENTS)) as file:
            source.sink_parquet(file, row_group_size=_BLOCK)

    def clear(self) -> None:
        self._spool.unlink(missing_ok=True)

    def _frames(self) -> Iterator[pl.DataFrame]:
        # Site -1 takes the last name, which is null.
        sites = pl.Series([*self._world.network.names, None], dtype=pl.String)
        names = {
            "policy": pl.Series(self._labels, dtype=pl.String),
            "action": pl.Series(_ACTIONS),
            "item": pl.Series(self._world.items.names, dtype=pl.String),
            **dict.fromkeys(("site", "source", "via"), sites),
        }
        for records in self._blocks():
            columns = {name: np.ascontiguousarray(records[name]) for name in _COLUMNS}
            yield pl.DataFrame(
                {
                    name: names[name].gather(column) if name in names else column
                    for name, column in columns.items()
                }
            )

    def _blocks(self) -> Iterator[np.ndarray]:
        """The spool's records, with one for each request of a row that stands for several."""
        with self._spool.open("rb") as spool:
            while len(records := np.fromfile(spool, _RECORD, _BLOCK)):
                end = np.cumsum(records["count"], dtype=np.int64)
                for first in range(0, end[-1], _BLOCK):
                    position = np.arange(first, min(first + _BLOCK, end[-1]))
                    row = end.searchsorted(position, "right")
                    block = records[row]
                    block["request"] += position - (end[row] - block["count"])
                    yield block
