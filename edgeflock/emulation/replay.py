"""Replays a slot's requests, fills and evictions in order, to find where each one's bytes were.

Each site plays its slot alone, and reports only what it admitted and evicted at which request. It
cannot know whether a peer held an item at that moment. The replay merges all sites' reports into
one order and keeps the true holdings as it walks through the requests:

1. `_serve` finds each request's source: a site that covers the user, else the nearest holder in
   reach if the policy cooperates, else the site that the miss is forwarded to, else the origin.
2. `_apply` then makes the changes that this request caused. A fill is *carried* if the request's
   own bytes pass through the site. Any other fill is a transfer of its own.

Changes at the slot's start come before the first request. A change that cannot have happened ends
the replay with `ImpossibleEvent`; the hosts have already checked that its numbers are in range.
Transfers take no time here, and `clock/` corrects the sources when they do.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edgeflock.emulation.holders import (
    Holders,
    as_placement,
    first_holder,
    holders_of,
    holds,
    set_held,
    site_bits,
)
from edgeflock.emulation.slot_start import free_space, placement_changes
from edgeflock.model.arrays import Bools, Floats, Ints, Rows, floats, ints
from edgeflock.model.counting_sort import counting_sort
from edgeflock.model.demand import Requests
from edgeflock.model.events import NOWHERE, ORIGIN, SLOT_START, Events
from edgeflock.model.kernel import inner_kernel, leaf_kernel
from edgeflock.model.placement import Placement
from edgeflock.model.routes import routes_of
from edgeflock.model.world import World

CHEAPEST = -2
"""As a fill's source: whichever site is the cheapest holder when its turn comes."""


class ImpossibleEvent(ValueError):
    """A cache reported something that cannot have happened."""


class _Verdict(IntEnum):
    POSSIBLE = 0
    NOT_HELD = 1
    ALREADY_HELD = 2
    OVERFULL = 3
    AMID_REPEATS = 4


_WHY_IMPOSSIBLE = {
    _Verdict.NOT_HELD: "it evicts item {item!r} from site {site!r}, which does not hold it",
    _Verdict.ALREADY_HELD: "it takes item {item!r} into site {site!r}, which holds it already",
    _Verdict.OVERFULL: "it overfills site {site!r} with item {item!r}",
    _Verdict.AMID_REPEATS: "it changes site {site!r} in the middle of a row of several requests",
}


@dataclass(frozen=True)
class CacheActivity:
    """What the caches did while a slot's requests passed. By default, as a slot policy's do."""

    cooperate: bool = True
    events: Events = field(default_factory=lambda: Events.joined([]))
    """They need be in order only within each site."""
    forward_to: Ints = field(default_factory=ints)
    """The site that each row would go through if it missed, or `NOWHERE`. May be empty."""
    lookup_limit: Floats = field(default_factory=floats)
    """The latency beyond which each site asks no peer, whatever the item's limit. May be empty."""


class Served(NamedTuple):
    """How each row of a slot's requests was served."""

    source: Ints
    """The site that held the bytes, or `ORIGIN`."""
    via: Ints
    """The site that the origin's bytes passed through on their way, or `NOWHERE`."""
    distance: Floats
    """To a source that covers the user or was found by look-up. Otherwise infinite."""
    direct: Bools
    """Whether the source covers the user, so that no link need carry the bytes."""

    @classmethod
    def blank(cls, rows: int) -> "Served":
        source, via = np.empty((2, rows), np.int64)
        return cls(source, via, np.empty(rows), np.empty(rows, bool))


class Replay(NamedTuple):
    served: Served
    events: Events
    """In the order in which they happened, those of the slot's start first."""
    source: Ints
    """For each fill among `events`, the site that held the bytes, or `ORIGIN`."""
    carried: Bools
    """Whether the fill's bytes were those of its request, passing by."""
    lookups: int
    """How often a site asked another whether it holds an item. A miss asks all peers in reach."""
    stored: Placement
    """What the caches hold afterwards."""


class Geography(NamedTuple):
    """The parts of a `World` that kernels read to find a source. `World` explains them."""

    cover: Rows
    reach: Rows
    suppliers: Rows
    arrival_site: Ints
    cover_bits: Ints
    """For each zone, the `site_bits` of its cover."""
    component: Ints
    """The same number for sites that a path joins."""
    size: Floats
    latency_limit: Floats

    @classmethod
    def of(cls, world: World) -> "Geography":
        return cls(
            world.cover,
            world.reach,
            world.suppliers,
            world.homes(),
            site_bits(world.cover),
            routes_of(world.network).component,
            world.items.size,
            world.items.latency_limit,
        )


class Asked(NamedTuple):
    """A slot's requests, and where the policy lets their misses go."""

    zone: Ints
    item: Ints
    repeats: Ints
    """How many requests each row stands for."""
    forward_to: Ints
    cooperate: bool
    lookup_limit: Floats

    @classmethod
    def of(cls, requests: Requests, activity: CacheActivity) -> "Asked":
        columns = requests.zone, requests.item, requests.count, activity.forward_to
        zone, item, repeats, forward_to = map(ints, columns)
        return cls(zone, item, repeats, forward_to, activity.cooperate, activity.lookup_limit)


class _Caches(NamedTuple):
    holders: Holders
    free: Floats


class _Changes(NamedTuple):
    """Events in order, with the columns of `Replay` that `_apply` fills in."""

    events: Events
    source: Ints
    """Until then, the source that the fill would like."""
    carried: Bools


def replay(
    world: World, requests: Requests, before: Placement, placed: Placement, activity: CacheActivity
) -> Replay:
    """The caches go from `before` to `placed` as the slot starts, and then do `activity`."""
    events = activity.events
    if len(events.row):
        events = events.take(counting_sort(events.row, len(requests))[1])
    source = np.full(len(events.row), CHEAPEST)
    # Callers pass the same object when nothing changes, which saves comparing the two.
    if placed is not before:
        first, wanted = placement_changes(world, before, placed)
        events, source = Events.joined([first, events]), np.concatenate((wanted, source))
    changes = _Changes(events, source, np.zeros(len(source), bool))
    holders = holders_of(before, world.sites, len(world.items), len(source))
    served = Served.blank(len(requests))
    verdict, event, lookups = _replay(
        Geography.of(world),
        _Caches(holders, free_space(world, before)),
        Asked.of(requests, activity),
        served,
        changes,
    )
    if verdict != _Verdict.POSSIBLE:
        site, item = world.network.names[events.site[event]], world.items.names[events.item[event]]
        raise ImpossibleEvent(_WHY_IMPOSSIBLE[verdict].format(site=site, item=item))
    stored = as_placement(holders) if len(activity.events.row) else placed
    return Replay(served, events, changes.source, changes.carried, lookups, stored)


@leaf_kernel
def _replay(
    geography: Geography, caches: _Caches, asked: Asked, served: Served, changes: _Changes
) -> tuple[_Verdict, int, int]:
    """Returns the verdict on the last event that it looked at, that event, and the look-ups."""
    event = lookups = 0
    # The slot's start is the row just before the first.
    for row in range(SLOT_START, len(asked.item)):
        if row != SLOT_START:
            lookups += _serve(geography, caches.holders, asked, served, row)
        while event < len(changes.events.row) and changes.events.row[event] == row:
            verdict = _apply(geography, caches, asked, served, changes, event)
            if verdict != _Verdict.POSSIBLE:
                return verdict, event, lookups
            event += 1
    return _Verdict.POSSIBLE, event, lookups


@inner_kernel
def _serve(geography: Geography, holders: Holders, asked: Asked, served: Served, row: int) -> int:
    """Fills in one row of `served`. Returns the look-ups that it took."""
    zone, item = asked.zone[row], asked.item[row]
    cover, reach = geography.cover, geography.reach
    source, via, distance, lookups = ORIGIN, NOWHERE, np.inf, 0
    cover_entry = -1
    if holders.bits[item] & geography.cover_bits[zone]:
        cover_entry = first_holder(holders, cover, zone, item)
    if cover_entry >= 0:
        source, distance = cover.column[cover_entry], 0.0
    elif asked.cooperate:
        end, peers = peers_in_reach(geography, asked, row)
        lookups = asked.repeats[row] * peers
        reach_entry = first_holder(holders, reach, zone, item)
        if 0 <= reach_entry < end:
            source, distance = reach.column[reach_entry], reach.value[reach_entry]
    if source == ORIGIN:
        via = next_site(geography, asked, row)
        if via != NOWHERE and holds(holders, via, item):
            source, via = via, NOWHERE
    served.source[row], served.via[row] = source, via
    served.distance[row], served.direct[row] = distance, cover_entry >= 0
    return lookups


@inner_kernel
def _apply(
    geography: Geography,
    caches: _Caches,
    asked: Asked,
    served: Served,
    changes: _Changes,
    event: int,
) -> _Verdict:
    """Makes one fill or eviction if it is possible, and notes where a fill's bytes came from."""
    events, holders = changes.events, caches.holders
    row, site, item = events.row[event], events.site[event], events.item[event]
    fill = events.fill[event]
    if row != SLOT_START and asked.repeats[row] != 1:
        return _Verdict.AMID_REPEATS
    if holds(holders, site, item) == fill:
        return _Verdict.ALREADY_HELD if fill else _Verdict.NOT_HELD
    caches.free[site] += -geography.size[item] if fill else geography.size[item]
    if fill and caches.free[site] < 0:
        return _Verdict.OVERFULL

    source = changes.source[event]
    if not fill:
        source = NOWHERE
    elif passes_through(geography, asked, served, row, site, item):
        source = served.source[row]
        if source == ORIGIN or geography.component[source] == geography.component[site]:
            changes.carried[event] = True
        else:
            # The user was served through another covering site, which no link joins to this one.
            source = ORIGIN
    elif source == CHEAPEST or (source != ORIGIN and not holds(holders, source, item)):
        cheapest = first_holder(holders, geography.suppliers, site, item)
        source = geography.suppliers.column[cheapest] if cheapest >= 0 else ORIGIN
    changes.source[event] = source
    set_held(holders, site, item, fill)
    return _Verdict.POSSIBLE


@inner_kernel
def peers_in_reach(geography: Geography, asked: Asked, row: int) -> tuple[int, int]:
    """Where the reach of a row's zone ends, under the item's limit and the site's, and its peers.

    The sites that cover the zone are in its reach, and are no peers.
    """
    reach, cover, zone = geography.reach, geography.cover, asked.zone[row]
    end, limit = reach.start[zone + 1], geography.latency_limit[asked.item[row]]
    if len(asked.lookup_limit):
        limit = min(limit, asked.lookup_limit[geography.arrival_site[zone]])
    while end > reach.start[zone] and reach.value[end - 1] > limit:
        end -= 1
    return end, end - reach.start[zone] - (cover.start[zone + 1] - cover.start[zone])


@inner_kernel
def next_site(geography: Geography, asked: Asked, row: int) -> int:
    """The other site that a row's miss is forwarded to, or `NOWHERE`."""
    if len(asked.forward_to) and asked.forward_to[row] != geography.arrival_site[asked.zone[row]]:
        return int(asked.forward_to[row])
    return NOWHERE


@inner_kernel
def passes_through(
    geography: Geography, asked: Asked, served: Served, row: int, site: int, item: int
) -> bool:
    """Whether a row's bytes are those of `item`, and come to `site` on their way to the user."""
    if row == SLOT_START or item != asked.item[row] or site == served.source[row]:
        return False
    return bool(site == geography.arrival_site[asked.zone[row]] or site == served.via[row])
