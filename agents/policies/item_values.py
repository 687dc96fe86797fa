"""Computes the marginal value of each item to one site, given what its neighbours hold.

A request is served by the nearest holder. So a copy at this site is worth, for each zone in which
no nearer site holds the item, the zone's requests times what they save against the next holder or a
miss. From that comes off the price of the transfer, unless the item is held already.

`Shortlist` first values every item as if nobody else held it, and keeps those that the site holds
and the best of those that would pay. `values` then corrects for the neighbours' copies. It compares
them with the copies of its last call, and works out again only the items whose holders differ.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeflock.agents.numbering import renumber
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, ints
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel, leaf_kernel
from edgeflock.model.pairs import first_of, pair, second_of
from edgeflock.model.sorted_arrays import place, stable_order

# A shortlist is never cut below this many items.
_SHORTEST = 64
_END = np.iinfo(np.int64).max


def copies(sites: Sequence[int] | Ints, items: Sequence[Ints]) -> Ints:
    """Each site's items as one sorted array of `pair(item, site)`."""
    if not len(items):
        return ints()
    packed = _paired(ints(np.concatenate(items)), ints([list(sites), list(map(len, items))]))
    packed.sort()
    return packed


class Shortlist:
    """The items that a site considers in one slot: those it held, and those that could pay.

    `before` is the neighbours' `copies` in the slot before, which set the transfer costs.
    """

    def __init__(
        self, area: ServiceArea, demands: Sequence[Demand], held: Ints, before: Ints
    ) -> None:
        site, savings = area.neighbourhood, area.savings
        zone, item, count = _in_area(
            area.zones,
            np.concatenate([demand.zone for demand in demands]),
            np.concatenate([demand.item for demand in demands]),
            np.concatenate([demand.count for demand in demands]),
        )
        items, row = renumber(np.concatenate((item, held)))
        kept = np.zeros(len(items), bool)
        kept[row[len(item) :]] = True
        count *= savings.weight
        terms = savings.limit(items), savings.miss(items), savings.billed_size(items)
        own = savings.reach.value[area.entries], savings.per_size[area.entries]
        alone, entries = _alone(row, zone, count, *terms, *own, savings.per_distance)

        size = site.items.size[items]
        price, nearby = _prices(items, before, area.neighbours, area.prices, site.origin_price)
        cost = price * size * ~kept
        # The neighbours may take the best items, so the list goes deep enough for all of them.
        room = site.capacity * (len(area.neighbours) + 2)
        rows = _listed(alone, cost, size, kept, nearby, site.capacity, room).nonzero()[0]

        self.capacity = site.capacity
        self.items: Ints = items[rows]
        self.size: Floats = size[rows]
        self.kept: Bools = kept[rows]
        """Which of `items` the site held in the slot before, and so need no transfer."""
        self._cost = cost[rows]
        self._held, self._earned = ints(), alone[rows]
        self._arguments: tuple[Any, ...] = (
            self.items,
            *(term[rows] for term in terms),
            *_by_item(rows, entries, row, zone, count),
            area.zones,
            area.entries,
            *savings.reach,
            savings.per_size,
            savings.per_distance,
            savings.world.sites,
        )

    def values(self, held: Ints) -> Floats:
        """What holding each of `items` adds to the score, beside the neighbours' `held` copies.

        Only the items whose holders differ from the last call's are valued again.
        """
        _revalue(self._earned, self._held, held, *self._arguments)
        self._held = held
        return self._earned - self._cost


@kernel
def _paired(items: Ints, runs: Ints) -> Ints:
    """Pairs `items` with their sites, in place. `runs` has the sites, and how many each has."""
    at = 0
    for run in range(runs.shape[1]):
        for _ in range(runs[1, run]):
            items[at], at = pair(items[at], runs[0, run]), at + 1
    return items


@kernel
def _listed(
    alone: Floats,
    cost: Floats,
    size: Floats,
    kept: Bools,
    nearby: Bools,
    capacity: float,
    room: float,
) -> Bools:
    """Marks the `kept` items, and the densest that pay, until those not `nearby` fill `room`."""
    listed, paying, count = kept.copy(), np.empty(len(size), np.int64), 0
    size_per_gain = np.empty(len(size))
    for row in range(len(size)):
        if (alone[row] > cost[row]) & (size[row] <= capacity + SLACK):
            paying[count], size_per_gain[count] = row, size[row] / (alone[row] - cost[row])
            count += 1
    depth = 0.0
    for rank, at in enumerate(stable_order(size_per_gain.view(np.int64)[:count])):
        depth += size[paying[at]] * (not nearby[paying[at]])
        if depth > room and rank >= _SHORTEST:
            break
        listed[paying[at]] = True
    return listed


@kernel
def _in_area(zones: Ints, zone: Ints, item: Ints, count: Floats) -> tuple[Ints, Ints, Floats]:
    """Keeps the demand of `zones`, and numbers its zones by their places there. Works in place."""
    if not len(zones):
        return zone[:0], item[:0], count[:0]
    # A table is quicker than a search for each entry, unless it is mostly empty.
    span = zones[-1] + 1 if zones[-1] < 32 * len(zone) else 0
    table = np.full(span, -1, np.int32)
    if span:
        for at in range(len(zones)):
            table[zones[at]] = at
    kept = 0
    for entry in range(len(zone)):
        at = table[zone[entry]] if zone[entry] < span else place(zones, zone[entry])
        item[kept], zone[kept], count[kept] = item[entry], at, count[entry]
        kept += at >= 0
    return zone[:kept], item[:kept], count[:kept]


@kernel
def _alone(
    row: Ints,
    zone: Ints,
    worth: Floats,
    limit: Floats,
    miss: Floats,
    size: Floats,
    distance: Floats,
    per_size: Floats,
    per_distance: float,
) -> tuple[Floats, Ints]:
    """What each item saves where no other site holds it, and how many entries of demand it has."""
    alone, entries = np.zeros(len(limit)), np.zeros(len(limit), np.int64)
    for entry in range(len(zone)):
        item, at = row[entry], zone[entry]
        entries[item] += 1
        if distance[at] < limit[item]:
            own = per_distance * distance[at] + size[item] * per_size[at]
            alone[item] += worth[entry] * (miss[item] - own)
    return alone, entries


@kernel
def _by_item(
    rows: Ints, entries: Ints, row: Ints, zone: Ints, worth: Floats
) -> tuple[Ints, Ints, Floats]:
    """The demand for the items of `rows`, grouped by item: the three arrays of a `Rows`."""
    start, end = np.zeros(len(rows) + 1, np.int64), np.full(len(entries), -1)
    for at, item in enumerate(rows):
        end[item], start[at + 1] = start[at], start[at] + entries[item]
    column, value = np.empty(start[-1], np.int64), np.empty(start[-1])
    for entry in range(len(zone)):
        at = end[row[entry]]
        if at >= 0:
            column[at], value[at], end[row[entry]] = zone[entry], worth[entry], at + 1
    return start, column, value


@kernel
def _prices(
    items: Ints, held: Ints, neighbours: Ints, prices: Floats, origin_price: float
) -> tuple[Floats, Bools]:
    """Each item's lowest unit price, and whether any neighbour holds it."""
    price = np.full(len(items), origin_price)
    nearby = np.zeros(len(items), np.bool_)
    row = 0
    for copy in held:
        while row < len(items) and items[row] < first_of(copy):
            row += 1
        if row < len(items) and items[row] == first_of(copy):
            price[row] = min(price[row], prices[place(neighbours, second_of(copy))])
            nearby[row] = True
    return price, nearby


@kernel
def _revalue(
    earned: Floats,
    old: Ints,
    new: Ints,
    items: Ints,
    limit: Floats,
    miss: Floats,
    size: Floats,
    first: Ints,
    zone: Ints,
    worth: Floats,
    zones: Ints,
    own: Ints,
    start: Ints,
    server: Ints,
    distance: Floats,
    per_size: Floats,
    per_distance: float,
    sites: int,
) -> None:
    """Brings `earned` from the neighbours' `old` copies up to date with their `new` ones.

    The arrays come one by one, since numba takes far longer to be passed a tuple.
    """
    holds = np.zeros(sites, np.bool_)
    was = now = 0
    while was < len(old) or now < len(new):
        before, after = old[was] if was < len(old) else _END, new[now] if now < len(new) else _END
        if before == after:
            was, now = was + 1, now + 1
            continue
        item = first_of(min(before, after))
        begin = now
        while begin and first_of(new[begin - 1]) == item:
            begin -= 1
        was, now = _past(old, was, item), _past(new, now, item)
        row = place(items, item)
        if row < 0:
            continue
        for copy in range(begin, now):
            holds[second_of(new[copy])] = True
        total = 0.0
        for entry in range(first[row], first[row + 1]):
            mine, near = own[zone[entry]], zones[zone[entry]]
            end = start[near + 1]
            other = _first_holder(holds, server, start[near], end) if begin < now else end
            # The first holder in the zone's reach serves it.
            if other > mine and distance[mine] < limit[row]:
                otherwise = miss[row]
                if other < end and distance[other] < limit[row]:
                    otherwise = per_distance * distance[other] + size[row] * per_size[other]
                cost = per_distance * distance[mine] + size[row] * per_size[mine]
                total += worth[entry] * (otherwise - cost)
        earned[row] = total
        for copy in range(begin, now):
            holds[second_of(new[copy])] = False


@leaf_kernel
def _first_holder(holds: Bools, server: Ints, first: int, end: int) -> int:
    # Unsigned indices spare numba a test for negative ones, in the loop that takes most time.
    for entry in range(first, end):
        if holds[np.uint64(server[np.uint64(entry)])]:
            return entry
    return end


@leaf_kernel
def _past(held: Ints, at: int, item: int) -> int:
    while at < len(held) and first_of(held[at]) == item:
        at += 1
    return at
