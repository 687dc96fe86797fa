"""Fills empty sites greedily, always with the copy of an item that adds most benefit."""

import heapq

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, Rows, floats, ints, starts
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.world import World


def greedy(world: World, demand: Demand, *, per_size: bool) -> tuple[Placement, float]:
    """Adds copies until none that fits adds benefit. Gives the placement and its benefit.

    Copies are ranked by the benefit that they add, or with `per_size` by that over their size.
    Ties go to the earlier site, then the earlier item.
    """
    items = world.items
    # Gains are kept up to date by subtraction. Counting them in whole steps makes that exact, so
    # that rounding neither breaks a tie nor leaves a useless copy with a trace of gain.
    most = float(demand.count @ items.latency_limit[demand.item])
    step = 2.0 ** max(int(np.frexp(most)[1]) - 51, -900)
    site, item, steps = _greedy(
        Rows(starts(demand.item, len(items)), ints(demand.zone), demand.count / step),
        world.reach,
        world.audience,
        floats(items.latency_limit),
        floats(items.size),
        np.maximum(items.size, 1e-100) if per_size else np.ones(len(items)),
        world.network.capacity + SLACK,
    )
    return Placement.of(site, item), steps * step


@kernel
def _greedy(
    wanted: Rows,
    reach: Rows,
    audience: Rows,
    limit: Floats,
    size: Floats,
    weight: Floats,
    room: Floats,
) -> tuple[Ints, Ints, float]:
    """A lazy greedy whose heap has one entry an item, since a copy changes no other item's gains.

    An item's offers (a site and the gain there) are stored only once the item tops the heap.
    """
    change = np.zeros(len(room))
    touched = np.empty(len(room), np.int64)
    heap = [(0.0, 0, 0) for _ in range(0)]
    offers = 0
    for item in range(len(size)):
        found = _first_gains(wanted, reach, item, limit[item], change, touched)
        best = 0.0
        for k in range(found):
            best = max(best, change[touched[k]])
            change[touched[k]] = 0.0
        if found:
            heapq.heappush(heap, (-best / weight[item], -1, item))
        offers += found

    # Pages that are never written take no memory.
    where, gain = np.empty(offers, np.int32), np.empty(offers)
    first, end = np.zeros(len(size), np.int64), np.zeros(len(size), np.int64)
    saved = np.zeros(len(wanted.column))
    sites, items = [0 for _ in range(0)], [0 for _ in range(0)]
    stored, total = 0, 0.0
    while heap:
        _, site, item = heapq.heappop(heap)
        changed = 0
        if site < 0:
            changed = _first_gains(wanted, reach, item, limit[item], change, touched)
            first[item], end[item] = stored, stored + changed
            for k in range(changed):
                where[stored + k], gain[stored + k] = touched[k], 0.0
        elif size[item] <= room[site]:
            room[site] -= size[item]
            sites.append(site)
            items.append(item)
            changed = _add(wanted, reach, audience, site, item, limit[item], saved, change, touched)
            total -= change[site]

        kept, best, best_site = first[item], 0.0, -1
        for offer in range(first[item], end[item]):
            at = np.int64(where[offer])
            now = gain[offer] + change[at]
            if now > 0 and size[item] <= room[at]:
                where[kept], gain[kept] = at, now
                kept += 1
                if now > best or (now == best and at < best_site):
                    best, best_site = now, at
        end[item] = kept
        stored = max(stored, kept)
        for k in range(changed):
            change[touched[k]] = 0.0
        if best_site >= 0:
            heapq.heappush(heap, (-best / weight[item], best_site, item))
    return np.array(sites), np.array(items), total


@kernel
def _first_gains(
    wanted: Rows, reach: Rows, item: int, limit: float, change: Floats, touched: Ints
) -> int:
    """Puts into `change` what a first copy would add at each site. Counts the sites `touched`."""
    found = 0
    for entry in range(wanted.start[item], wanted.start[item + 1]):
        zone = wanted.column[entry]
        for near in range(reach.start[zone], reach.start[zone + 1]):
            worth = np.rint(wanted.value[entry] * (limit - reach.value[near]))
            if worth <= 0:
                break
            site = reach.column[near]
            if change[site] == 0:
                touched[found] = site
                found += 1
            change[site] += worth
    return found


@kernel
def _add(
    wanted: Rows,
    reach: Rows,
    audience: Rows,
    site: int,
    item: int,
    limit: float,
    saved: Floats,
    change: Floats,
    touched: Ints,
) -> int:
    """Serves from a new copy, and puts into `change` how each site's gain for the item falls."""
    found = 0
    entry, last = wanted.start[item], wanted.start[item + 1] - 1
    for heard in range(audience.start[site], audience.start[site + 1]):
        zone = audience.column[heard]
        if audience.value[heard] >= limit:
            continue
        high = min(last, entry + max(zone - wanted.column[entry], 0))
        while entry < high:
            middle = (entry + high) >> 1
            if wanted.column[middle] < zone:
                entry = middle + 1
            else:
                high = middle
        if wanted.column[entry] != zone:
            continue
        before, after = saved[entry], np.rint(wanted.value[entry] * (limit - audience.value[heard]))
        if after <= before:
            continue
        saved[entry] = after
        for near in range(reach.start[zone], reach.start[zone + 1]):
            worth = np.rint(wanted.value[entry] * (limit - reach.value[near]))
            if worth <= before:
                break
            other = reach.column[near]
            if change[other] == 0:
                touched[found] = other
                found += 1
            change[other] -= min(worth, after) - before
    return found
