"""Turns a change of placement into fills and evictions, in an order in which they can happen.

Sites fetch at the same time, so each fill comes from the cheapest site that held the item in the
slot before. That copy must then stay until it has been sent, while its own site may need the room.
So the sites take turns: each evicts what nobody still needs, and fetches what now fits. When full
sites wait for each other, one of them gives up a copy that is still needed, and the fill that
wanted it has to find another source.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, starts
from edgeflock.model.events import ORIGIN, SLOT_START, Events
from edgeflock.model.kernel import kernel
from edgeflock.model.pairs import pair
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import nearest
from edgeflock.model.world import World

_EVICTED = -1


class _BySite(NamedTuple):
    """Fills, or evictions, sorted by site."""

    start: Ints
    size: Floats


def free_space(world: World, held: Placement) -> Floats:
    # Sums of fractions taken in another order differ in their last bits.
    capacity = world.network.capacity * (1 + 1e-11) + 2 * SLACK
    return capacity - held.used(world.items.size, world.sites)


def placement_changes(world: World, before: Placement, after: Placement) -> tuple[Events, Ints]:
    """The changes in order, and beside each fill the site that it is to come from, or `ORIGIN`."""
    added, dropped = after - before, before - after
    entry = nearest(world.suppliers, added.site, added.item, before, len(world.items))
    source = np.append(world.suppliers.column, ORIGIN)[entry]
    from_dropped = np.flatnonzero(dropped.has(source, added.item) & (source != ORIGIN))
    evicts_source = np.full(len(added), -1)
    evicts_source[from_dropped] = pair(dropped.site, dropped.item).searchsorted(
        pair(source, added.item)[from_dropped]
    )
    size = world.items.size
    order = _order_changes(
        free_space(world, before),
        _BySite(starts(added.site, world.sites), size[added.item]),
        _BySite(starts(dropped.site, world.sites), size[dropped.item]),
        evicts_source,
    )
    changes = Events(
        np.full(len(order), SLOT_START),
        np.concatenate((added.site, dropped.site)),
        np.concatenate((added.item, dropped.item)),
        np.arange(len(order)) < len(added),
    )
    return changes.take(order), np.append(source, np.full(len(dropped), ORIGIN))[order]


@kernel
def _order_changes(free: Floats, fills: _BySite, evictions: _BySite, evicts_source: Ints) -> Ints:
    """The order of the changes, in which fills are numbered first and evictions after them.

    `evicts_source` has for each fill the eviction that removes its source, or -1.
    """
    order, done = np.empty(len(fills.size) + len(evictions.size), np.int64), 0
    needed_by = np.zeros(len(evictions.size), np.int64)
    for eviction in evicts_source:
        if eviction >= 0:
            needed_by[eviction] += 1
    next_fill, deadlocked = fills.start.copy(), False
    while done < len(order):
        done_before = done
        for site in range(len(free)):
            for eviction in range(evictions.start[site], evictions.start[site + 1]):
                gives_way = deadlocked and next_fill[site] < fills.start[site + 1]
                if needed_by[eviction] == 0 or (gives_way and needed_by[eviction] > 0):
                    needed_by[eviction], deadlocked = _EVICTED, False
                    free[site] += evictions.size[eviction]
                    order[done] = len(fills.size) + eviction
                    done += 1
            for fill in range(next_fill[site], fills.start[site + 1]):
                # A fill that can never fit is let through, for the replay to refuse.
                if fills.size[fill] > free[site] and not deadlocked:
                    break
                if evicts_source[fill] >= 0 and needed_by[evicts_source[fill]] > 0:
                    needed_by[evicts_source[fill]] -= 1
                free[site] -= fills.size[fill]
                order[done], next_fill[site] = fill, fill + 1
                done += 1
        deadlocked = done == done_before
    return order
