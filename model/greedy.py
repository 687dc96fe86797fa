"""Fills empty sites greedily, always with the copy of an item that adds most benefit."""

import heapq
from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, Rows, floats, ints, starts
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.world import World

# An item has a row of gains only if it has an entry of demand for every so many sites. Rarer ones
# are worked out anew each time, so that memory follows demand and not sites times items.
_SITES_AN_ENTRY = 32


class _Problem(NamedTuple):
    wanted: Rows
    """For each item, the zones that want it and how much."""
    reach: Rows
    audience: Rows
    limit: Floats
    size: Floats
    bits: int
    """How many it takes to number the sites."""


class Greedy:
    """Greedy passes over one slot's demand."""

    def __init__(self, world: World, demand: Demand) -> None:
        items = world.items
        bits = world.sites.bit_length()
        # Gains are kept up to date by subtraction. Counting them in whole steps makes that exact,
        # so that rounding neither breaks a tie nor leaves a useless copy with a trace of gain.
        most = float(demand.count @ items.latency_limit[demand.item])
        self._step = 2.0 ** max(int(np.frexp(most)[1]) - min(51, 61 - bits), -900)
        self._room = world.network.capacity + SLACK
        self._problem = _Problem(
            Rows(starts(demand.item, len(items)), ints(demand.zone), demand.count / self._step),
            world.reach,
            world.audience.where(world.audience.value < items.latency_limit.max(initial=0)),
            floats(items.latency_limit),
            floats(items.size),
            bits,
        )
        self._first = _first_offers(self._problem, self._room)
        self._index = _index(self._problem.wanted, world.zones)

    def fill(self, *, per_size: bool) -> tuple[Placement, float]:
        """Adds copies until none that fits adds benefit. Gives the placement and its benefit.

        Copies are ranked by the benefit that they add, or with `per_size` by that over their size.
        Ties go to the earlier site, then the earlier item.
        """
        size = self._problem.size
        weight = np.maximum(size, 1e-100) if per_size else np.ones(len(size))
        site, item, steps = _fill(
            self._problem, self._index, self._first, weight, self._room.copy()
        )
        return Placement.of(site, item), steps * self._step


@kernel
def _fill(
    problem: _Problem, index: tuple[Ints, Ints, Ints], first: Ints, weight: Floats, room: Floats
) -> tuple[Ints, Ints, int]:
    """A lazy greedy with one offer an item in its heap, as a copy changes no other item's gains."""
    size, bits, last = problem.size, problem.bits, (1 << problem.bits) - 1
    entries = problem.wanted.start[1:] - problem.wanted.start[:-1]
    rows = 0
    heap = [(0.0, 0) for _ in range(0)]
    for item in range(len(size)):
        rows += entries[item] * _SITES_AN_ENTRY >= len(room)
        if first[item] >> bits:
            site = last - (first[item] & last)
            heapq.heappush(heap, (-(first[item] >> bits) / weight[item], site << 32 | item))

    # An item gets its row when it first tops the heap. Pages never written take no memory.
    gains = np.empty((rows + 1, len(room)), np.int64)
    row = np.zeros(len(size), np.int64)
    saved = np.zeros(len(problem.wanted.column), np.int64)
    bettered = np.empty((2, len(problem.reach.start)), np.int64)
    sites, items = [0 for _ in range(0)], [0 for _ in range(0)]
    rows, total = 0, 0
    while heap:
        site, item = heap[0][1] >> 32, heap[0][1] & 0xFFFFFFFF
        fresh = row[item] == 0
        if fresh and entries[item] * _SITES_AN_ENTRY >= len(room):
            rows += 1
            row[item] = rows
        gain = gains[row[item]]
        if fresh:
            _work_out(problem, item, saved, gain)
        if size[item] <= room[site]:
            room[site] -= size[item]
            sites.append(site)
            items.append(item)
            total += gain[site]
            _add(problem, index, site, item, saved, gain, bettered)
        offer = _best_offer(gain, room, size[item], bits)
        if offer >> bits:
            site = last - (offer & last)
            heapq.heapreplace(heap, (-(offer >> bits) / weight[item], site << 32 | item))
        else:
            heapq.heappop(heap)
    return np.array(sites), np.array(items), total


@kernel
def _first_offers(problem: _Problem, room: Floats) -> Ints:
    offers = np.zeros(len(problem.size), np.int64)
    saved, gain = np.zeros(len(problem.wanted.column), np.int64), np.empty(len(room), np.int64)
    for item in range(len(offers)):
        if problem.wanted.start[item] < problem.wanted.start[item + 1]:
            _work_out(problem, item, saved, gain)
            offers[item] = _best_offer(gain, room, problem.size[item], problem.bits)
    return offers


@kernel
def _best_offer(gain: Ints, room: Floats, size: float, bits: int) -> int:
    """The largest gain that fits, above `bits` that count its site backwards: one vector loop."""
    best = 0
    for site in range(len(gain)):
        offer = gain[site] << bits | ((1 << bits) - 1 - site)
        best = max(best, offer if size <= room[site] else 0)
    return best


@kernel
def _work_out(problem: _Problem, item: int, saved: Ints, gain: Ints) -> None:
    """Puts into `gain` what a copy at each site would add to what the entries have `saved`."""
    wanted, reach, limit = problem.wanted, problem.reach, problem.limit[item]
    gain[:] = 0
    for entry in range(wanted.start[item], wanted.start[item + 1]):
        zone, count, before = wanted.column[entry], wanted.value[entry], saved[entry]
        # An unsigned index spares the test for a negative one.
        for near in range(np.uint64(reach.start[zone]), np.uint64(reach.start[zone + 1])):
            worth = int(count * (limit - reach.value[near]))
            if worth <= before:
                break
            gain[np.uint64(reach.column[near])] += worth - before


@kernel
def _add(
    problem: _Problem,
    index: tuple[Ints, Ints, Ints],
    site: int,
    item: int,
    saved: Ints,
    gain: Ints,
    bettered: Ints,
) -> None:
    """Serves the item from a new copy at `site`, and lowers every site's `gain` to match."""
    wanted, reach, audience = problem.wanted, problem.reach, problem.audience
    limit, last = problem.limit[item], wanted.start[item + 1] - 1
    first_bucket, shift, bucket = index[0][item], index[1][item], index[2]
    found = 0
    for heard in range(np.uint64(audience.start[site]), np.uint64(audience.start[site + 1])):
        zone = audience.column[heard]
        entry = bucket[np.uint64(first_bucket + (zone >> shift))]
        while (wanted.column[np.uint64(entry)] < zone) & (entry < last):
            entry += 1
        at = np.uint64(entry)
        after = int(wanted.value[at] * (limit - audience.value[heard]))
        bettered[0, found], bettered[1, found] = entry, after
        found += (wanted.column[at] == zone) & (after > saved[at])
    for k in range(found):
        entry, after = bettered[0, k], bettered[1, k]
        zone, count, before = wanted.column[entry], wanted.value[entry], saved[entry]
        saved[entry] = after
        for near in range(np.uint64(reach.start[zone]), np.uint64(reach.start[zone + 1])):
            worth = int(count * (limit - reach.value[near]))
            if worth <= before:
                break
            gain[np.uint64(reach.column[near])] -= min(worth, after) - before


@kernel
def _index(wanted: Rows, zones: int) -> tuple[Ints, Ints, Ints]:
    """Finds a zone's entry in about one step: each item's buckets, by the zone's leading bits.

    Gives each item's first bucket and shift, and the entry at which to start from each bucket.
    """
    items = len(wanted.start) - 1
    first, shift = np.zeros(items, np.int64), np.zeros(items, np.int64)
    bucket = np.empty(4 * len(wanted.column), np.int64)
    made = 0
    for item in range(items):
        entry, end = wanted.start[item], wanted.start[item + 1]
        if entry == end:
            continue
        while zones >> shift[item] >= 4 * (end - entry):
            shift[item] += 1
        first[item] = made
        for leading in range((zones >> shift[item]) + 1):
            while entry < end - 1 and wanted.column[entry] >> shift[item] < leading:
                entry += 1
            bucket[made] = entry
            made += 1
    return first, shift, bucket
