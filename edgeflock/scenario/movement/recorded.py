"""Gives recorded requests the zones of the places that they were made from.

A row's place is its own latitude and longitude, or else where a table has its user at the row's
time. That is settled for every row as the scenario loads, so the workload stays a `Recorded`. A row
with no place keeps the zone that its site or its user gave it.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats, Ints, Rows, floats, ints
from edgeflock.model.errors import InputError
from edgeflock.scenario.context import Context
from edgeflock.scenario.movement.moving import zones_at
from edgeflock.scenario.movement.tracks import PositionTable, Tracks
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.workload.recorded import Recorded
from edgeflock.scenario.workload.trace import Trace

SHOWN_USERS = 300
"""How many moving users a report's map shows."""


def own_positions(context: Context, trace: Trace, sites: Sites) -> Floats | None:
    """Each row's latitude and longitude, if the requests have them and they can take effect."""
    if trace.position is None or context.settings.workload.movement == "none":
        return None
    if context.settings.workload.movement is not None:
        why = "workload.movement says where users are"
    elif sites.area or np.isnan(sites.position).all():
        why = "the sites have none. Set network.sites to a table with lat and lon"
    elif isinstance(trace.position, InputError):
        raise InputError(f'{trace.position} To use no positions, set workload.movement to "none".')
    else:
        return trace.position
    context.warnings.append(f"{trace.name}: its positions are not used, because {why}.")
    return None


def looked_up(
    context: Context,
    table: PositionTable,
    user_names: pl.Series,
    base: Recorded,
    time: Floats | None,
) -> Floats:
    """Where `table` has each row's user at the row's `time`; NaN for a user whom it lacks."""
    if table.in_slots:
        time = floats(_slot_of_rows(base))
    elif time is None:
        raise context.error(
            "workload.movement",
            f"{table.name} gives times, and the requests do not. Give both a time or both a slot.",
        )
    elif table.when.max() < time.min() or time.max() < table.when.min():
        context.warnings.append(f"{table.name}: its times all lie outside those of the requests.")
    tracks = table.tracks(context, user_names, table.when)
    rows, position = (
        np.flatnonzero(np.isin(base.user, tracks.users)),
        np.full((len(time), 2), np.nan),
    )
    position[rows] = tracks.spots[tracks.spot(ints(base.user[rows]), time[rows])]
    return position


def placed(
    context: Context, sites: Sites, base: Recorded, cover: Rows, position: Floats, named_users: int
) -> tuple[Recorded, Rows, Tracks]:
    """`base` with the zones of its rows' `position`, their cover, and some users' tracks."""
    rows = np.flatnonzero(~np.isnan(position).any(axis=1))
    if unplaced := len(position) - len(rows):
        context.warnings.append(
            f"{unplaced:,} rows of requests have no position. They go by their site or their user."
        )
    zone, user = base.zone.copy(), base.user.copy()
    zone[rows], cover = zones_at(context, sites, position[rows], cover)
    # Requests without a user count as one user for each site, who must not seem to move.
    nameless = rows[user[rows] >= named_users]
    nearest = np.append(cover.column, len(sites))[cover.start[zone[nameless]]]
    covered = np.diff(cover.start)[zone[nameless]] > 0
    user[nameless] = named_users + np.where(covered, nearest, len(sites))

    used = np.bincount(zone, minlength=cover.height) > 0
    zone = (np.cumsum(used) - 1).astype(zone.dtype)[zone]
    users = np.unique(user[rows])
    shown = rows[np.isin(user[rows], some_of(ints(users[users < named_users])))]
    tracks = Tracks.of(ints(user[shown]), floats(_slot_of_rows(base)[shown]), position[shown])
    return replace(base, user=user, zone=zone), cover.take(np.flatnonzero(used)), tracks


def some_of(users: Ints) -> Ints:
    """At most `SHOWN_USERS`, evenly spread."""
    return users[:: max(1, -(-len(users) // SHOWN_USERS))]


def _slot_of_rows(workload: Recorded) -> Ints:
    return np.repeat(np.arange(workload.slots), np.diff(workload.start))
