"""Movement that was recorded: each user's positions, with the time of each.

A user stays at a position until its next one, and is at its first one before that. Positions are
sorted by user and time, so finding where a user is takes one binary search.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.pairs import first_of, pair
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.formats import read_table
from edgeflock.scenario.reading.layouts import POSITIONS
from edgeflock.scenario.reading.table import positions_in
from edgeflock.scenario.reading.times import TimeParser


@dataclass(frozen=True, eq=False)
class Tracks:
    """A `Movement` whose spots are the recorded positions."""

    spots: Floats
    _times: Floats
    """The distinct ones, in order."""
    _keys: Ints
    """For each spot, its user and how many of `_times` have come by then."""

    @classmethod
    def of(cls, user: Ints, when: Floats, position: Floats) -> Self:
        """Of a user's positions at one time, the last counts."""
        times, rank = np.unique(when, return_inverse=True)
        keys = pair(ints(user), ints(rank) + 1)
        order = np.argsort(keys, kind="stable")
        return cls(position[order], floats(times), keys[order])

    @cached_property
    def users(self) -> Ints:
        return np.unique(first_of(self._keys))

    def spot(self, user: Ints, when: Floats) -> Ints:
        passed = ints(self._times.searchsorted(when, "right"))
        latest = self._keys.searchsorted(pair(user, passed), "right") - 1
        return ints(np.maximum(latest, self._keys.searchsorted(pair(user, 0 * passed))))


@dataclass(frozen=True, eq=False)
class PositionTable:
    """The table that `workload.movement` names, with its rows in file order."""

    name: str
    user: pl.Series
    when: Floats
    in_slots: bool
    """Whether `when` is a slot's number, or else in seconds."""
    position: Floats

    def tracks(self, context: Context, user_names: pl.Series, when: Floats) -> Tracks:
        """The rows of the scenario's users, at the times `when`."""
        user = positions_in(self.user, user_names)
        if not (known := user >= 0).any():
            raise context.error(
                "workload.movement",
                f"none of the users of {self.name}, such as {self.user[0]!r}, is the scenario's. "
                "Name them as the requests or network.users do.",
            )
        tracks = Tracks.of(user[known], when[known], self.position[known])
        if missing := len(user_names) - len(tracks.users):
            context.warnings.append(f"{self.name}: {missing:,} users have no row, and stand still.")
        return tracks


def read_positions(context: Context, source: File) -> PositionTable:
    table = read_table(context, source, POSITIONS)
    table.require("user")
    position = table.positions()
    for axis, role in enumerate(("latitude", "longitude")):
        table.refuse(np.isnan(position[:, axis]), role, "is missing. Fill it in, or drop the row.")
    if "time" in table:
        times = TimeParser(source.time_format)
        times.add(table)
        when = times.seconds()
        assert when is not None
        context.warnings += times.doubts
    else:
        when = floats(table.whole_numbers("slot", limits.SLOTS - 1))
    return PositionTable(table.name, table.text("user"), when, "time" not in table, position)
