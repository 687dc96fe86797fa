"""Makes a scenario's users and their requests, and sets the users moving if they are to.

Requests are generated or recorded, and first get the zones of users who stand still. Movement then
changes those zones and nothing else. It comes from `workload.movement`, or without that key from
positions on the requests themselves.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from edgeflock.model import units
from edgeflock.model.arrays import Floats, Ints, Rows, floats, ints
from edgeflock.model.demand import Workload
from edgeflock.model.network import Catalogue
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import MODELS, File
from edgeflock.scenario.movement import recorded
from edgeflock.scenario.movement.generated import modelled
from edgeflock.scenario.movement.moving import Movement, Moving, zones_at
from edgeflock.scenario.movement.tracks import PositionTable, read_positions
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.network.users import Users, covering, make_users, zones
from edgeflock.scenario.workload.generated import generate
from edgeflock.scenario.workload.recorded import Recorded, arrange, names_by_number
from edgeflock.scenario.workload.trace import Trace
from edgeflock.scenario.workload.whole_seconds import spread_over_seconds

_USERS_A_SITE = 25


@dataclass(frozen=True, eq=False)
class Population:
    workload: Workload
    cover: Rows
    """For each zone."""
    headcount: int
    names: pl.Series
    movement: Movement | None = None
    """Of all who move, or where that was settled on loading, of those whom a map shows."""


def make_population(
    context: Context, sites: Sites, items: Catalogue, trace: Trace | None
) -> Population:
    movement, table = context.settings.workload.movement, None
    if movement != "waypoint":
        context.unused("workload", "pause", 'workload.movement is not "waypoint"')
    if movement not in MODELS:
        context.unused("workload", "speed", "workload.movement names no model")
    if movement not in (None, "none") and np.isnan(sites.position).all():
        cure = "the sites have no positions. Give their table a latitude and a longitude."
        raise context.error("workload.movement", cure)
    if isinstance(movement, File):
        if sites.area:
            cure = "the sites are generated, so a table's positions lie nowhere near them. "
            raise context.error("workload.movement", cure + "Set network.sites to a table too.")
        table = read_positions(context, movement)
    clocked = context.timed or items.ttl is not None
    if trace is None:
        return _generated(context, sites, len(items), table, clocked)
    return _recorded(context, sites, items, trace, table, clocked)


def _has_model(context: Context) -> bool:
    given = context.settings.workload
    return given.movement in MODELS and given.speed > 0


def _generated(
    context: Context, sites: Sites, items: int, table: PositionTable | None, clocked: bool
) -> Population:
    source = context.settings.network.users
    if table and not source:
        users = _first_seen(context, sites, table)
    else:
        source = context.resolved["network.users"] = source or _USERS_A_SITE * len(sites)
        users = make_users(context, sites, source)
    zone, cover = zones(users.cover)
    still = Population(
        generate(context, users, zone, items, clocked), cover, len(users), users.names
    )
    if table:
        tracks = table.tracks(context, users.names, _in_slots(context, table))
        zone, cover = zones_at(context, sites, tracks.spots, cover)
        moving = Moving.of(still.workload, tracks, zone)
    elif _has_model(context):
        homes = _or_else(users.position, _site_positions(sites, cover, zone))
        moving, cover = modelled(context, sites, still.workload, cover, homes)
    else:
        return still
    return replace(still, workload=moving, cover=cover, movement=moving.movement)


def _recorded(
    context: Context,
    sites: Sites,
    items: Catalogue,
    trace: Trace,
    table: PositionTable | None,
    clocked: bool,
) -> Population:
    trace = spread_over_seconds(context, trace) if clocked else trace
    source = context.settings.network.users
    listed = make_users(context, sites, source) if source else None
    names, position = names_by_number(trace, listed), recorded.own_positions(context, trace, sites)
    by_position = position is not None or table is not None
    if listed is None:
        keys = "user_sample" + " covered_only" * (not _has_model(context))
        keys += " radius nearest_sites" * (not by_position and not _has_model(context))
        context.unused("network", keys, "network.users is not set")
    workload, cover, rows = arrange(context, trace, sites, listed, pl.Series(items.names), clocked)
    movement: Movement | None = None
    if table:
        time = None if trace.time is None else trace.time[rows]
        position = recorded.looked_up(context, table, names, workload, time)
    elif position is not None:
        position = position[rows]
    if position is not None:
        workload, cover, movement = recorded.placed(
            context, sites, workload, cover, position, len(names)
        )
    headcount = int(np.count_nonzero(np.bincount(workload.user)))
    if not _has_model(context):
        return Population(workload, cover, headcount, names, movement)
    homes = _homes(sites, workload, cover, listed, len(names))
    moving, cover = modelled(context, sites, workload, cover, homes)
    return Population(moving, cover, headcount, names, moving.movement)


def _first_seen(context: Context, sites: Sites, table: PositionTable) -> Users:
    """The table's users, each at its earliest position."""
    rows = pl.DataFrame({"user": table.user, "when": table.when}).with_row_index()
    first = rows.sort("when", maintain_order=True).unique("user", keep="first", maintain_order=True)
    position = table.position[first["index"].to_numpy()]
    return Users(first["user"], True, position, covering(context, sites, position))


def _in_slots(context: Context, table: PositionTable) -> Floats:
    """The table's times, for generated requests. The run begins at the first."""
    if table.in_slots:
        return table.when
    if (length := context.settings.workload.slot_length) is None:
        cure = f'{table.name} gives times, so slots need a length. Set it, as in "1m".'
        raise context.error("workload.slot_length", cure)
    return floats((table.when - table.when.min()) / units.seconds(length))


def _homes(
    sites: Sites, workload: Recorded, cover: Rows, listed: Users | None, users: int
) -> Floats:
    """Where each named user starts: at its own position, or else at its first request's site."""
    homes = np.full((users, 2), np.nan)
    user, first = np.unique(workload.user, return_index=True)
    named = user < users
    homes[user[named]] = _site_positions(sites, cover, ints(workload.zone[first[named]]))
    if listed:
        homes[: len(listed)] = _or_else(listed.position, homes[: len(listed)])
    return homes


def _site_positions(sites: Sites, cover: Rows, zone: Ints) -> Floats:
    """That of each zone's nearest site; NaN where none covers it."""
    position = sites.position[np.append(cover.column, 0)[cover.start[zone]]]
    return floats(np.where(np.diff(cover.start)[zone, None] > 0, position, np.nan))


def _or_else(position: Floats, instead: Floats) -> Floats:
    return floats(np.where(np.isnan(position), instead, position))
