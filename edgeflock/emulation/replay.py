"""Replays a slot's requests, fills and evictions in order, to find where each one's bytes were."""

from typing import NamedTuple

import numpy as np

from edgeflock.emulation.holders import (
    Holders,
    as_placement,
    first_holder,
    holds,
    no_holders,
    set_held,
    site_bits,
)
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows, ints, starts
from edgeflock.model.demand import Requests
from edgeflock.model.events import SLOT_START, Events
from edgeflock.model.kernel import kernel, leaf_kernel
from edgeflock.model.pairs import pair
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import nearest
from edgeflock.model.world import World

ORIGIN = NOWHERE = -1
_CHEAPEST = -2
_REFUSALS = (
    "it evicts item {item!r} from site {site!r}, which does not hold it",
    "it takes item {item!r} into site {site!r}, which holds it already",
    "it overfills site {site!r} with item {item!r}",
    "it changes site {site!r} in the middle of a row of several requests",
)


class ImpossibleEvent(ValueError):
    """A cache reported something that cannot have happened."""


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


class Replay(NamedTuple):
    served: Served
    events: Events
    """In the order in which they happened, those of the slot's start first."""
    source: Ints
    """For each fill among `events`, the site that held the bytes, or `ORIGIN`."""
    carried: Bools
    """Whether the fill's bytes were those of its request, passing by."""
    lookups: int
    stored: Placement
    """What the caches hold afterwards."""


def replay(
    world: World,
    requests: Requests,
    before: Placement,
    opening: Placement,
    events: Events,
    via: Ints,
    cooperate: bool,
) -> Replay:
    """The caches go from `before` to `opening`, and then change by `events` as requests pass.

    `events` need be in order only within each site. `via` has the site that each row's miss is sent
    through, or is empty. Raises `ImpossibleEvent`.
    """
    rows, during = len(requests), len(events.row)
    if during:
        events = Events(*_by_row(*events, rows))
    source = np.full(during, _CHEAPEST)
    if opening is not before:
        first, wanted = _slot_start(world, before, opening)
        events, source = Events.joined([first, events]), np.concatenate((wanted, source))
    sites = np.empty((2, rows), np.int64)
    served = Served(sites[0], sites[1], np.empty(rows), np.empty(rows, bool))
    carried = np.zeros(len(source), bool)
    holders = no_holders(world.sites, len(world.items), len(before) + len(source))
    _load(holders, before.site, before.item)
    size = world.items.size
    refused, why, lookups = _replay(
        holders,
        _free_space(world, before),
        (world.cover, world.reach, world.suppliers, size, world.items.latency_limit),
        site_bits(world.cover),
        (ints(requests.zone), ints(requests.item), ints(requests.count), via),
        cooperate,
        events,
        served,
        source,
        carried,
    )
    if refused >= 0:
        site, item = world.network.names[events.site[refused]], events.item[refused]
        raise ImpossibleEvent(_REFUSALS[why].format(site=site, item=world.items.names[item]))
    stored = as_placement(holders) if during else opening
    return Replay(served, events, source, carried, lookups, stored)


def _free_space(world: World, held: Placement) -> Floats:
    # Sums of fractions taken in another order differ in their last bits.
    capacity = world.network.capacity * (1 + 1e-11) + 2 * SLACK
    return capacity - held.used(world.items.size, world.sites)


def _slot_start(world: World, before: Placement, opening: Placement) -> tuple[Events, Ints]:
    """The changes from one placement to the next, in an order that works, and each fill's source.

    Sites fetch at the same time, so a fill comes from the cheapest site that held the item before.
    That copy is evicted only after it has been sent, unless full sites wait for each other.
    """
    added, dropped = opening - before, before - opening
    entry = nearest(world.suppliers, added.site, added.item, before, len(world.items))
    source = np.append(world.suppliers.column, ORIGIN)[entry]
    doomed = np.flatnonzero(dropped.has(source, added.item) & (source != ORIGIN))
    needs = np.full(len(added), -1)
    needs[doomed] = pair(dropped.site, dropped.item).searchsorted(pair(source, added.item)[doomed])
    size = world.items.size
    order = _order_changes(
        _free_space(world, before),
        (starts(added.site, world.sites), size[added.item], needs),
        (starts(dropped.site, world.sites), size[dropped.item]),
    )
    changes = Events(
        np.full(len(order), SLOT_START),
        np.concatenate((added.site, dropped.site)),
        np.concatenate((added.item, dropped.item)),
        np.arange(len(order)) < len(added),
    )
    return changes.take(order), np.append(source, np.full(len(dropped), ORIGIN))[order]


@kernel
def _order_changes(
    free: Floats, fills: tuple[Ints, Floats, Ints], evictions: tuple[Ints, Floats]
) -> Ints:
    """Numbers the fills first and the evictions after them. A fill `needs` one to come later."""
    (fill_start, fill_size, needs), (eviction_start, eviction_size) = fills, evictions
    order, done = np.empty(len(needs) + len(eviction_size), np.int64), 0
    waiting = np.zeros(len(eviction_size), np.int64)
    for needed in needs:
        if needed >= 0:
            waiting[needed] += 1
    next_fill, force = fill_start.copy(), False
    while done < len(order):
        done_before = done
        for site in range(len(free)):
            for eviction in range(eviction_start[site], eviction_start[site + 1]):
                blocking = force and next_fill[site] < fill_start[site + 1]
                if waiting[eviction] == 0 or (blocking and waiting[eviction] > 0):
                    waiting[eviction], force = -1, False
                    free[site] += eviction_size[eviction]
                    order[done] = len(needs) + eviction
                    done += 1
            for fill in range(next_fill[site], fill_start[site + 1]):
                # A fill that can never fit is let through, for the replay to refuse.
                if fill_size[fill] > free[site] and not force:
                    break
                if needs[fill] >= 0 and waiting[needs[fill]] > 0:
                    waiting[needs[fill]] -= 1
                free[site] -= fill_size[fill]
                order[done], next_fill[site] = fill, fill + 1
                done += 1
        force = done == done_before
    return order


@kernel
def _by_row(
    row: Ints, site: Ints, item: Ints, fill: Bools, rows: int
) -> tuple[Ints, Ints, Ints, Bools]:
    """A stable counting sort."""
    place = np.zeros(rows + 1, np.int32)
    for k in row:
        place[k + 1] += 1
    for k in range(rows):
        place[k + 1] += place[k]
    order = np.empty(len(row), np.int32)
    for k in range(len(row)):
        order[place[row[k]]] = k
        place[row[k]] += 1
    ordered = np.empty_like(row), np.empty_like(site), np.empty_like(item), np.empty_like(fill)
    for at, k in enumerate(order):
        ordered[0][at], ordered[1][at], ordered[2][at] = row[k], site[k], item[k]
        ordered[3][at] = fill[k]
    return ordered


@leaf_kernel
def _load(holders: Holders, site: Ints, item: Ints) -> None:
    for copy in range(len(site)):
        set_held(holders, site[copy], item[copy], True)


@leaf_kernel
def _replay(
    holders: Holders,
    free: Floats,
    world: tuple[Rows, Rows, Rows, Floats, Floats],
    cover_bits: Ints,
    requests: tuple[Ints, Ints, Ints, Ints],
    cooperate: bool,
    events: Events,
    served: Served,
    fill_source: Ints,
    carried: Bools,
) -> tuple[int, int, int]:
    """Returns the event that it refused or -1, its place in `_REFUSALS`, and the look-ups."""
    cover, reach, suppliers, size, limit = world
    zones, items, counts, routed = requests
    event = lookups = 0
    for row in range(SLOT_START, len(items)):
        home = item = via = source = NOWHERE
        if row != SLOT_START:
            zone, item, distance = zones[row], items[row], np.inf
            covering = cover.start[zone + 1] - cover.start[zone]
            if covering:
                home = cover.column[cover.start[zone]]
            entry = -1
            if holders.bits[item] & cover_bits[zone]:
                entry = first_holder(holders, cover, zone, item)
            served.direct[row] = entry >= 0
            if entry >= 0:
                source, distance = cover.column[entry], 0.0
            elif cooperate:
                end = reach.start[zone + 1]
                while end > reach.start[zone] and reach.value[end - 1] > limit[item]:
                    end -= 1
                lookups += counts[row] * (end - reach.start[zone] - covering)
                entry = first_holder(holders, reach, zone, item)
                if 0 <= entry < end:
                    source, distance = reach.column[entry], reach.value[entry]
            if source == ORIGIN and len(routed) and routed[row] != NOWHERE and routed[row] != home:
                if holds(holders, routed[row], item):
                    source = routed[row]
                else:
                    via = routed[row]
            served.source[row], served.via[row], served.distance[row] = source, via, distance

        while event < len(events.row) and events.row[event] == row:
            site, changed, fill = events.site[event], events.item[event], events.fill[event]
            if row != SLOT_START and counts[row] != 1:
                return event, 3, 0
            if holds(holders, site, changed) == fill:
                return event, int(fill), 0
            free[site] += size[changed] * (1 - 2 * fill)
            if free[site] < 0 and fill:
                return event, 2, 0
            wanted = fill_source[event]
            if not fill:
                fill_source[event] = NOWHERE
            elif changed == item and site != source and (site == home or site == via):  # noqa: SIM109
                fill_source[event], carried[event] = source, True
            elif wanted == _CHEAPEST or (wanted != ORIGIN and not holds(holders, wanted, changed)):
                entry = first_holder(holders, suppliers, site, changed)
                fill_source[event] = suppliers.column[entry] if entry >= 0 else ORIGIN
            set_held(holders, site, changed, fill)
            event += 1
    return -1, 0, lookups
