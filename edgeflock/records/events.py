"""events.parquet: every request, fill and eviction of a run, in order.

Events are appended to a spool file as slots finish, so that a resumed run can cut it back to a
checkpoint. At the end the spool streams into Parquet, a block at a time. A request that is still
waiting when its slot ends is spooled without its response time, which follows in a record of its
own and is put in place on the way to Parquet.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from edgeflock.emulation.clock.timed_replay import Action
from edgeflock.emulation.scorer import SlotEvents
from edgeflock.model.events import NOWHERE
from edgeflock.model.world import World
from edgeflock.records.storage import replacing, writing

EVENTS, SPOOL = "events.parquet", "events.spool"
_SCHEMA = {
    "policy": pl.String,
    "request": pl.Int64,
    **dict.fromkeys(("action", "site", "item", "source", "via", "user"), pl.String),
    "slot": pl.Int64,
    **dict.fromkeys(("time", "latency", "response_seconds"), pl.Float64),
    "delayed_hit": pl.Boolean,
}
_NUMBERS = ("policy", "site", "item", "source", "via", "user", "slot", "count")
_RECORD = np.dtype(
    [
        ("request", "<i8"),
        ("action", "u1"),
        ("delayed_hit", "i1"),
        *((name, "<i4") for name in _NUMBERS),
        *((name, "<f8") for name in ("time", "latency", "response_seconds")),
    ]
)
_UNKNOWN = -1
_BLOCK = 100_000


class EventLog:
    """`users` has each user's name, by number. A number past its end is no known user."""

    def __init__(
        self, folder: Path, world: World, labels: Sequence[str], users: pl.Series | None = None
    ) -> None:
        self._spool = folder / SPOOL
        self._world = world
        self._labels = labels
        self._users = pl.Series(dtype=pl.String) if users is None else users
        self._has_responses = world.timed

    def length(self) -> int:
        """The spool's length, once it is on the disk."""
        with writing(self._spool), self._spool.open("ab") as spool:
            os.fsync(spool.fileno())
            return spool.tell()

    def cut_to(self, length: int) -> None:
        with writing(self._spool), self._spool.open("ab") as spool:
            spool.truncate(length)

    def add(self, slot: SlotEvents) -> None:
        with writing(self._spool), self._spool.open("ab") as spool:
            spool.write(self._records(slot).data)
            if slot.times and self._has_responses:
                # These stand for no request, so their count is 0.
                late = np.zeros(len(slot.times.answered_late), _RECORD)
                late["policy"], late["request"] = slot.channel, slot.times.answered_late["number"]
                late["response_seconds"] = slot.times.answered_late["seconds"]
                spool.write(late.data)

    def write_parquet(self) -> None:
        source = register_io_source(lambda *_: self._frames(), schema=_SCHEMA)
        with replacing(self._spool.with_name(EVENTS)) as file:
            source.sink_parquet(file, row_group_size=_BLOCK)

    def clear(self) -> None:
        self._spool.unlink(missing_ok=True)

    def _records(self, slot: SlotEvents) -> np.ndarray:
        requests, replay, times = slot.requests, slot.score.replay, slot.times
        events = replay.events
        first = slot.first_request + np.cumsum(requests.count) - requests.count
        records = np.empty(len(requests) + len(events.row), _RECORD)
        # Each request comes before the changes that it caused, and after those of earlier ones.
        rows = np.arange(len(requests))
        serves = rows + events.row.searchsorted(rows)
        changes = np.arange(len(events.row)) + events.row + 1
        # A change at the slot's start has row -1, and so takes the number of the first request.
        number = np.append(first, slot.first_request)[events.row]
        user = np.where(requests.user < len(self._users), requests.user, _UNKNOWN)
        action = np.where(events.fill, Action.FILL, Action.EVICT)
        columns = {
            "request": (first, number),
            "action": (Action.SERVE, times.changes["action"] if times else action),
            "site": (slot.world.homes()[requests.zone], events.site),
            "item": (requests.item, events.item),
            "source": (replay.served.source, replay.source),
            "via": (replay.served.via, NOWHERE),
            "user": (user, _UNKNOWN),
            "count": (requests.count, 1),
            "latency": (slot.score.latency(slot.world), np.nan),
        }
        records["policy"], records["slot"] = slot.channel, slot.slot
        records["time"], records["response_seconds"] = np.nan, np.nan
        records["delayed_hit"] = _UNKNOWN
        if times:
            columns["time"] = requests.time, times.changes["time"]
        if times and self._has_responses:
            records["response_seconds"][serves] = times.response_seconds
            records["delayed_hit"][serves] = times.delayed
        for name, (of_serves, of_changes) in columns.items():
            records[name][serves], records[name][changes] = of_serves, of_changes
        return records

    def _frames(self) -> Iterator[pl.DataFrame]:
        # Number -1 takes the last value, which is null.
        sites = pl.Series([*self._world.network.names, None], dtype=pl.String)
        names = {
            "policy": pl.Series(self._labels, dtype=pl.String),
            "action": pl.Series([action.name.lower() for action in Action]),
            "item": pl.Series(self._world.items.names, dtype=pl.String),
            "user": self._users.cast(pl.String).extend_constant(None, 1),
            "delayed_hit": pl.Series([False, True, None]),
            **dict.fromkeys(("site", "source", "via"), sites),
        }
        for records in self._with_late_responses():
            columns = {name: np.ascontiguousarray(records[name]) for name in _SCHEMA}
            yield pl.DataFrame(
                {
                    name: names[name].gather(column) if name in names else column
                    for name, column in columns.items()
                },
                schema=_SCHEMA,
                nan_to_null=True,
            )

    def _with_late_responses(self) -> Iterator[np.ndarray]:
        spooled = self._spooled() if self._has_responses else ()
        late = np.concatenate([np.zeros(0, _RECORD), *(r[r["count"] == 0] for r in spooled)])
        late = late[np.argsort(self._keys(late))]
        keys = self._keys(late)
        for block in self._blocks():
            if len(late):
                unanswered = np.isnan(block["response_seconds"]) & (block["action"] == Action.SERVE)
                rows = np.flatnonzero(unanswered)
                wanted = self._keys(block[rows])
                at = np.minimum(keys.searchsorted(wanted), len(late) - 1)
                # A policy that dropped out of the run left some requests unanswered.
                found = keys[at] == wanted
                block["response_seconds"][rows[found]] = late["response_seconds"][at[found]]
            yield block

    def _keys(self, records: np.ndarray) -> np.ndarray:
        """A number for each policy and request."""
        return np.asarray(records["request"] * len(self._labels) + records["policy"])

    def _spooled(self) -> Iterator[np.ndarray]:
        with self._spool.open("rb") as spool:
            while len(records := np.fromfile(spool, _RECORD, _BLOCK)):
                yield records

    def _blocks(self) -> Iterator[np.ndarray]:
        """The spool's records, with one for each request of a row that stands for several."""
        for records in self._spooled():
            end = np.cumsum(records["count"], dtype=np.int64)
            for first in range(0, end[-1], _BLOCK):
                position = np.arange(first, min(first + _BLOCK, end[-1]))
                row = end.searchsorted(position, "right")
                block = records[row]
                block["request"] += position - (end[row] - block["count"])
                yield block
