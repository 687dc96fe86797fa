"""Lazy greedy placement: fills empty sites, always with the copy that adds most benefit."""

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
    """One slot's demand and network, as the arrays that the kernels read."""

    wanted: Rows
    """For each item, the zones that want it and how much."""
    reach: Rows
    audience: Rows
    limit: Floats
    size: Floats
    row: Ints
    """For each item, its row in the table of gains."""
    bits: int
    """How many bits a site's number takes."""


class Greedy:
    """Computes greedy placements for one slot's demand, sharing the set-up between passes."""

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
        self._first = _first_candidates(self._problem, self._gains, self._room)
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
    """A lazy greedy with a heap of each item's best candidate copy.

    One candidate an item is enough, since a copy changes no other item's gains.
    """
    size, bits, last = problem.size, problem.bits, (1 << problem.bits) - 1
    wanted = np.flatnonzero(first >> bits)
    # A candidate's rank, and its site and item. One that is used up ranks at infinity.
    rank, copy = np.full(len(wanted) + 1, np.inf), np.zeros(len(wanted) + 1, np.int64)
    smallest = np.inf
    for at in range(len(wanted) - 1, -1, -1):
        item = wanted[at]
        site = last - (first[item] & last)
        _sift_down(rank, copy, at, -(first[item] >> bits) / weight[item], pair(site, item))
        smallest = min(smallest, size[item])
    saved = np.zeros(len(problem.wanted.column), np.int64)
    improved = np.empty((2, len(problem.reach.start)), np.int64)
    sites, items = [0 for _ in range(0)], [0 for _ in range(0)]
    total, too_large = 0, np.inf
    while rank[0] < np.inf and smallest < too_large:
        site, item = first_of(copy[0]), second_of(copy[0])
        if size[item] >= too_large:
            _sift_down(rank, copy, 0, np.inf, 0)
            continue
        gain = gains[problem.row[item]]
        if problem.row[item] == 0:
            _marginal_gains(problem, item, saved, gain)
        if size[item] <= room[site]:
            room[site] -= size[item]
            sites.append(site)
            items.append(item)
            total += gain[site]
            _place_copy(problem, index, site, item, saved, gain, improved)
        candidate = _best_candidate(gain, room, size[item], bits)
        if candidate >> bits:
            site = last - (candidate & last)
            _sift_down(rank, copy, 0, -(candidate >> bits) / weight[item], pair(site, item))
        else:
            _sift_down(rank, copy, 0, np.inf, 0)
            if not candidate:
                too_large = size[item]
    return np.array(sites), np.array(items), total


@kernel
def _sift_down(rank: Floats, copy: Ints, at: int, its_rank: float, its_copy: int) -> None:
    """Sifts a candidate down from position `at` of a binary heap whose last place is spare.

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
def _first_candidates(problem: _Problem, gains: Ints, room: Floats) -> Ints:
    """Each item's best candidate while all sites are empty."""
    candidates = np.zeros(len(problem.size), np.int64)
    saved = np.zeros(len(problem.wanted.column), np.int64)
    for item in range(len(candidates)):
        if problem.wanted.start[item] < problem.wanted.start[item + 1]:
            gain = gains[problem.row[item]]
            _marginal_gains(problem, item, saved, gain)
            candidates[item] = _best_candidate(gain, room, problem.size[item], problem.bits)
    return candidates


@kernel
def _best_candidate(gain: Ints, room: Floats, size: float, bits: int) -> int:
    """Finds the site with room at which an item gains most. Gives 0 if no site has room.

    The gain and the site are packed into one integer, so that a vectorized maximum finds both.
    The low `bits` count the site from the last, so that ties go to the earlier site.
    """
    best = 0
    for site in range(len(gain)):
        candidate = gain[site] << bits | ((1 << bits) - 1 - site)
        best = max(best, candidate if size <= room[site] else 0)
    return best


@kernel
def _marginal_gains(problem: _Problem, item: int, saved: Ints, gain: Ints) -> None:
    """Computes the marginal gain of a copy of `item` at each site, into `gain`.

    `saved` is the benefit that each entry of the demand already gets from earlier copies.
    """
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
def _place_copy(
    problem: _Problem,
    index: _Index,
    site: int,
    item: int,
    saved: Ints,
    gain: Ints,
    improved: Ints,
) -> None:
    """Places a copy of `item` at `site`, and updates the marginal gains of further copies."""
    wanted, reach, audience = problem.wanted, problem.reach, problem.audience
    limit, last = problem.limit[item], wanted.start[item + 1] - 1
    first_bucket, shift, bucket = index[0][item], index[1][item], index[2]
    found = 0
    for served in range(np.uint64(audience.start[site]), np.uint64(audience.start[site + 1])):
        zone = audience.column[served]
        entry = bucket[np.uint64(first_bucket + (zone >> shift))]
        while (wanted.column[np.uint64(entry)] < zone) & (entry < last):
            entry += 1
        at = np.uint64(entry)
        after = int(wanted.value[at] * (limit - audience.value[served]))
        improved[0, found], improved[1, found] = entry, after
        found += (wanted.column[at] == zone) & (after > saved[at])
    for k in range(found):
        entry, after = improved[0, k], improved[1, k]
        zone, count, before = wanted.column[entry], wanted.value[entry], saved[entry]
        saved[entry] = after
        for near in range(np.uint64(reach.start[zone]), np.uint64(reach.start[zone + 1])):
            worth = int(count * (limit - reach.value[near]))
            if worth <= before:
                break
            gain[np.uint64(reach.column[near])] -= min(worth, after) - before


@kernel
def _index(wanted: Rows, zones: int) -> _Index:
    """Builds an index that finds the demand's entry for an item and a zone in about one step.

    Each item's entries are put in buckets by the zone's leading bits.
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
