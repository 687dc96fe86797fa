"""Lazy greedy placement: fills empty sites, always with the copy that adds most benefit.

A copy's gain is the benefit that it adds to the copies placed so far. Placing one lowers the gains
of the same item at sites that share zones with it, and changes no other item's. So one heap holds
each item's best site, and a step takes the top, places it if it still fits, and finds that item's
next best site. Gains are counted in whole steps, so that subtracting from them is exact.

There are two ways to find an item's next best site, chosen by size: `_fill` keeps a table of all
gains up to date, and `_fill_from_heaps` works a gain out again only when it comes to the top.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, Rows, floats, ints, starts
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel, leaf_kernel
from edgeflock.model.pairs import first_of, pair, second_of
from edgeflock.model.placement import Placement
from edgeflock.model.world import World

# Up to this many sites times wanted items, every gain is kept up to date in a table. Beyond it,
# each item has a heap of the sites where it could gain, so that time and memory follow the demand.
MOST_GAINS = 4_000_000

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
    """For each wanted item, its row in the table of gains."""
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
        wanted = np.diff(start) > 0
        self._problem = _Problem(
            Rows(start, ints(demand.zone), demand.count / self._step),
            world.reach.where(world.reach.value < items.widest_limit),
            world.audience.where(world.audience.value < items.widest_limit),
            floats(items.latency_limit),
            floats(items.size),
            wanted.cumsum() - 1,
            bits,
        )
        self._in_table = wanted.sum() * world.sites <= MOST_GAINS
        if self._in_table:
            self._gains = np.empty((wanted.sum(), world.sites), np.int64)
            self._first = _first_candidates(self._problem, self._gains, self._room)
        else:
            self._first, self._gains = _candidate_heaps(self._problem, world.sites)
        self._index = _index(self._problem.wanted, world.zones)

    def fill(self, *, per_size: bool) -> tuple[Placement, float]:
        """Adds copies until none that fits adds benefit. Gives the placement and its benefit.

        Copies are ranked by the benefit that they add, or with `per_size` by that over their size.
        Ties go to the earlier site, then the earlier item.
        """
        size = self._problem.size
        weight = np.maximum(size, 1e-100) if per_size else np.ones(len(size))
        gains, room = self._gains.copy(), self._room.copy()
        fill = _fill if self._in_table else _fill_from_heaps
        site, item, steps = fill(self._problem, self._index, self._first, weight, gains, room)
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
def _sift_down(rank: Floats, copy: Ints, at: int, new_rank: float, new_copy: int) -> None:
    """Sifts a candidate down from position `at` of a binary heap whose last place is spare.

    It picks a child without a branch, which takes a tenth off a pass beside `heapq`.
    """
    while 2 * at + 2 < len(rank):
        child = 2 * at + 1
        left, right = np.uint64(child), np.uint64(child + 1)
        tied = (rank[right] == rank[left]) & (copy[right] < copy[left])
        child += (rank[right] < rank[left]) | tied
        below, other = rank[np.uint64(child)], copy[np.uint64(child)]
        if (new_rank < below) | ((new_rank == below) & (new_copy <= other)):
            break
        rank[np.uint64(at)], copy[np.uint64(at)], at = below, other, child
    rank[at], copy[at] = new_rank, new_copy


@kernel
def _first_candidates(problem: _Problem, gains: Ints, room: Floats) -> Ints:
    """Each item's best candidate while all sites are empty."""
    candidates = np.zeros(len(problem.size), np.int64)
    for item in range(len(candidates)):
        if problem.wanted.start[item] < problem.wanted.start[item + 1]:
            gain = gains[problem.row[item]]
            _first_gains(problem, item, gain)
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
def _first_gains(problem: _Problem, item: int, gain: Ints) -> None:
    """Computes the gain of the first copy of `item` at each site, into `gain`."""
    wanted, reach, limit = problem.wanted, problem.reach, problem.limit[item]
    gain[:] = 0
    for entry in range(wanted.start[item], wanted.start[item + 1]):
        zone, count = wanted.column[entry], wanted.value[entry]
        # An unsigned index spares the test for a negative one.
        for near in range(np.uint64(reach.start[zone]), np.uint64(reach.start[zone + 1])):
            worth = int(count * (limit - reach.value[near]))
            if worth <= 0:
                break
            gain[np.uint64(reach.column[near])] += worth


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
    wanted, reach, limit = problem.wanted, problem.reach, problem.limit[item]
    found = _improved_entries(problem, index, site, item, saved, improved)
    for k in range(found):
        entry, after = improved[0, k], improved[1, k]
        zone, count, before = wanted.column[entry], wanted.value[entry], saved[entry]
        saved[entry] = after
        for near in range(np.uint64(reach.start[zone]), np.uint64(reach.start[zone + 1])):
            worth = int(count * (limit - reach.value[near]))
            if worth <= before:
                break
            gain[np.uint64(reach.column[near])] -= min(worth, after) - before


@leaf_kernel
def _improved_entries(
    problem: _Problem, index: _Index, site: int, item: int, saved: Ints, improved: Ints
) -> int:
    """Counts the entries of demand that a copy would serve better, and lists them in `improved`.

    Beside each is its new benefit. `saved` is the benefit that each gets from earlier copies.
    """
    wanted, audience = problem.wanted, problem.audience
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
    return found


@kernel
def _candidate_heaps(problem: _Problem, sites: int) -> tuple[Ints, Ints]:
    """For each item, a heap of the candidates that gain anything: where each begins, and all."""
    items, bits = len(problem.size), problem.bits
    start, heaps = np.zeros(items + 1, np.int64), np.empty(sites, np.int64)
    gain, end = np.empty(sites, np.int64), 0
    for item in range(items):
        if problem.wanted.start[item] < problem.wanted.start[item + 1]:
            if end + sites > len(heaps):
                heaps = np.concatenate((heaps, heaps))
            _first_gains(problem, item, gain)
            for site in range(sites):
                heaps[end] = gain[site] << bits | ((1 << bits) - 1 - site)
                end += gain[site] > 0
            _heapify(heaps[start[item] : end])
        start[item + 1] = end
    return start, heaps[:end]


@kernel
def _fill_from_heaps(
    problem: _Problem, index: _Index, start: Ints, weight: Floats, heaps: Ints, room: Floats
) -> tuple[Ints, Ints, int]:
    """As `_fill`, but a gain is worked out again only when its candidate comes to the top.

    Gains only fall, so a candidate whose gain has not is the best.
    """
    size, bits, last = problem.size, problem.bits, (1 << problem.bits) - 1
    length = start[1:] - start[:-1]
    wanted = np.flatnonzero(length)
    rank, copy = np.full(len(wanted) + 1, np.inf), np.zeros(len(wanted) + 1, np.int64)
    for at in range(len(wanted) - 1, -1, -1):
        item, best = wanted[at], heaps[start[wanted[at]]]
        _sift_down(rank, copy, at, -(best >> bits) / weight[item], pair(last - (best & last), item))
    saved = np.zeros(len(problem.wanted.column), np.int64)
    improved = np.empty((2, len(problem.reach.start)), np.int64)
    sites, items, total = [0 for _ in range(0)], [0 for _ in range(0)], 0
    while rank[0] < np.inf:
        site, item = first_of(copy[0]), second_of(copy[0])
        heap = heaps[start[item] : start[item] + length[item]]
        if size[item] <= room[site]:
            found, gain = _improved_entries(problem, index, site, item, saved, improved), 0
            for k in range(found):
                gain += improved[1, k] - saved[improved[0, k]]
            if gain == heap[0] >> bits:
                room[site] -= size[item]
                sites.append(site)
                items.append(item)
                total, gain = total + gain, 0
                for k in range(found):
                    saved[improved[0, k]] = improved[1, k]
            _sink(heap, 0, gain << bits | (last - site))
        length[item] = _drop_unfit(heap, room, size[item], bits)
        if length[item] and heap[0] >> bits:
            site = last - (heap[0] & last)
            _sift_down(rank, copy, 0, -(heap[0] >> bits) / weight[item], pair(site, item))
        else:
            _sift_down(rank, copy, 0, np.inf, 0)
    return np.array(sites), np.array(items), total


@kernel
def _drop_unfit(heap: Ints, room: Floats, size: float, bits: int) -> int:
    """Removes candidates until the best one's site has room. Gives the heap's new length."""
    length, last = len(heap), (1 << bits) - 1
    while length and size > room[last - (heap[0] & last)]:
        if 64 * (len(heap) - length) > len(heap):
            # Most sites are full by now, and one pass is quicker than removing each by itself.
            kept = 0
            for candidate in heap[:length]:
                heap[kept] = candidate
                kept += size <= room[last - (candidate & last)]
            _heapify(heap[:kept])
            return kept
        length -= 1
        _sink(heap[:length], 0, heap[length])
    return length


@leaf_kernel
def _heapify(heap: Ints) -> None:
    for at in range(len(heap) // 2 - 1, -1, -1):
        _sink(heap, at, heap[at])


@leaf_kernel
def _sink(heap: Ints, at: int, candidate: int) -> None:
    """Sifts `candidate` down from position `at` of a binary heap that has the largest on top."""
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        child += heap[min(child + 1, len(heap) - 1)] > heap[child]
        if heap[child] <= candidate:
            break
        heap[at], at = heap[child], child
    if at < len(heap):
        heap[at] = candidate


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
