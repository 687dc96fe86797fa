"""Fills empty sites greedily, always with the copy of an item that adds most benefit."""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, Rows, floats, ints, starts
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.pairs import first_of, pair, second_of
from edgeflock.model.placement import Placement
from edgeflock.model.world import World

# The most wanted items have a row of gains each, up to this many gains in all. The others share
# row 0, which is worked out anew each time, so that memory does not follow sites times items.
MOST_GAINS = 12_000_000

_Index = tuple[Ints, Ints, Ints]


class _Problem(NamedTuple):
    wanted: Rows
    """For each item, the zones that want it and how much."""
    reach: Rows
    audience: Rows
    limit: Floats
    size: Floats
    row: Ints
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
        start = starts(demand.item, len(items))
        rows = min(MOST_GAINS // world.sites, int(np.count_nonzero(np.diff(start))))
        row = np.zeros(len(items), np.int64)
        row[np.argsort(-np.diff(start))[:rows]] = np.arange(1, rows + 1)
        self._problem = _Problem(
            Rows(start, ints(demand.zone), demand.count / self._step),
            world.reach.where(world.reach.value < items.widest_limit),
            world.audience.where(world.audience.value < items.widest_limit),
            floats(items.latency_limit),
            floats(items.size),
            row,
            bits,
        )
        self._gains = np.empty((rows + 1, world.sites), np.int64)
        self._first = _first_offers(self._problem, self._gains, self._room)
        self._index = _index(self._problem.wanted, world.zones)

    def fill(self, *, per_size: bool) -> tuple[Placement, float]:
        """Adds copies until none that fits adds benefit. Gives the placement and its benefit.

        Copies are ranked by the benefit that they add, or with `per_size` by that over their size.
        Ties go to the earlier site, then the earlier item.
        """
        size = self._problem.size
        weight = np.maximum(size, 1e-100) if per_size else np.ones(len(size))
        gains, room = self._gains.copy(), self._room.copy()
        site, item, steps = _fill(self._problem, self._index, self._first, weight, gains, room)
        return Placement.of(site, item), steps * self._step


@kernel
def _fill(
    problem: _Problem, index: _Index, first: Ints, weight: Floats, gains: Ints, room: Floats
) -> tuple[Ints, Ints, int]:
    """A lazy greedy with one offer an item in its heap, as a copy changes no other item's gains."""
    size, bits, last = problem.size, problem.bits, (1 << problem.bits) - 1
    offered = np.flatnonzero(first >> bits)
    # An offer's rank, and its site and item. One that is spent ranks at infinity.
    rank, copy = np.full(len(offered) + 1, np.inf), np.zeros(len(offered) + 1, np.int64)
    smallest = np.inf
    for at in range(len(offered) - 1, -1, -1):
        item = offered[at]
        site = last - (first[item] & last)
        _sink(rank, copy, at, -(first[item] >> bits) / weight[item], pair(site, item))
        smallest = min(smallest, size[item])
    saved = np.zeros(len(problem.wanted.column), np.int64)
    bettered = np.empty((2, len(problem.reach.start)), np.int64)
    sites, items = [0 for _ in range(0)], [0 for _ in range(0)]
    total, too_large = 0, np.inf
    while rank[0] < np.inf and smallest < too_large:
        site, item = first_of(copy[0]), second_of(copy[0])
        if size[item] >= too_large:
            _sink(rank, copy, 0, np.inf, 0)
            continue
        gain = gains[problem.row[item]]
        if problem.row[item] == 0:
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
            _sink(rank, copy, 0, -(offer >> bits) / weight[item], pair(site, item))
        else:
            _sink(rank, copy, 0, np.inf, 0)
            if not offer:
                too_large = size[item]
    return np.array(sites), np.array(items), total


@kernel
def _sink(rank: Floats, copy: Ints, at: int, its_rank: float, its_copy: int) -> None:
    """Puts an offer at or below `at` in a heap whose last place is spare.

    It picks a child without a branch, which takes a tenth off a pass beside `heapq`.
    """
    while 2 * at + 2 < len(rank):
        child = 2 * at + 1
        left, right = np.uint64(child), np.uint64(child + 1)
        tied = (rank[right] == rank[left]) & (copy[right] < copy[left])
        child += (rank[right] < rank[left]) | tied
        below, other = rank[np.uint64(child)], copy[np.uint64(child)]
        if (its_rank < below) | ((its_rank == below) & (its_copy <= other)):
            break
        rank[np.uint64(at)], copy[np.uint64(at)], at = below, other, child
    rank[at], copy[at] = its_rank, its_copy


@kernel
def _first_offers(problem: _Problem, gains: Ints, room: Floats) -> Ints:
    offers = np.zeros(len(problem.size), np.int64)
    saved = np.zeros(len(problem.wanted.column), np.int64)
    for item in range(len(offers)):
        if problem.wanted.start[item] < problem.wanted.start[item + 1]:
            gain = gains[problem.row[item]]
            _work_out(problem, item, saved, gain)
            offers[item] = _best_offer(gain, room, problem.size[item], problem.bits)
    return offers


@kernel
def _best_offer(gain: Ints, room: Floats, size: float, bits: int) -> int:
    """The largest gain, above `bits` that count its site backwards; 0 if no site has room.

    As one number, it is found in a vector loop.
    """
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
    index: _Index,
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
def _index(wanted: Rows, zones: int) -> _Index:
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
