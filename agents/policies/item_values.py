"""Computes the marginal value of each item to one site, given what its neighbours hold."""

from collections.abc import Sequence

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows, floats, ints
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.pairs import first_of, pair, second_of

# A shortlist is never cut below this many items.
_SHORTEST = 64


def copies(sites: Sequence[int], items: Sequence[Ints]) -> Ints:
    """Each site's items as one sorted array of `pair(item, site)`."""
    site = np.repeat(ints(sites), [len(part) for part in items] or 0)
    return np.sort(pair(np.concatenate([ints(), *items]), site))


class ServiceArea:
    """The zones that a site can earn from, and the sites whose holdings matter to it.

    A site at a distance equal to the limit can serve a zone but earns nothing, and is left out.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self.neighbourhood = neighbourhood
        limit = neighbourhood.items.widest_limit
        earning = neighbourhood.distances < limit
        self.zones = neighbourhood.zones[earning]
        self.distances = neighbourhood.distances[earning]
        reach = neighbourhood.reach(self.zones)
        reach = reach.where((reach.value < limit) & (reach.column != neighbourhood.site))
        self.neighbours = np.union1d(reach.column, neighbourhood.suppliers)
        """The sites that earn from one of `zones` too, or can supply this one. It is mutual."""
        self.rivals = reach._replace(column=np.searchsorted(self.neighbours, reach.column))
        """For each of `zones`, those of `neighbours` that earn from it, nearest first."""
        self.prices = np.full(len(self.neighbours), neighbourhood.origin_price)
        """What a unit of size costs if that one of `neighbours` holds it."""
        suppliers = np.searchsorted(self.neighbours, neighbourhood.suppliers)
        self.prices[suppliers] = neighbourhood.prices

    def interested(self, demand: Demand) -> Bools:
        """Marks the `neighbours` that can earn from some of `demand`."""
        interested = np.zeros(len(self.neighbours), bool)
        limit = self.neighbourhood.items.latency_limit[demand.item].max(initial=0)
        rivals = self.rivals.take(np.flatnonzero(np.isin(self.zones, demand.zone)))
        interested[rivals.column[rivals.value < limit]] = True
        return interested


class Shortlist:
    """The items that a site considers in one slot: those it held, and those that could pay.

    `before` is the neighbours' `copies` in the slot before, which set the transfer costs.
    """

    def __init__(
        self, area: ServiceArea, demands: Sequence[Demand], held: Ints, before: Ints
    ) -> None:
        site = area.neighbourhood
        self._area = area
        item, zone, count = _in_area(
            area.zones,
            np.concatenate([demand.zone for demand in demands]),
            np.concatenate([demand.item for demand in demands]),
            np.concatenate([demand.count for demand in demands]),
        )
        items, alone, demand = _by_item(
            np.argsort(np.append(item, held), kind="stable"),
            np.append(item, held),
            zone,
            count * site.objective.gamma,
            area.distances,
            floats(site.items.latency_limit),
        )
        size = site.items.size[items]
        kept = np.zeros(len(items), bool)
        kept[np.searchsorted(items, held)] = True
        price, nearby = _prices(items, before, area.neighbours, area.prices, site.origin_price)
        cost = np.where(kept, 0, price * size)

        # The neighbours may take the best items, so the list goes deep enough for all of them.
        paying = np.flatnonzero((alone > cost) & (size <= site.capacity + SLACK))
        paying = paying[np.argsort(size[paying] / (alone - cost)[paying], kind="stable")]
        depth = np.cumsum(size[paying] * ~nearby[paying])
        room = site.capacity * (len(area.neighbours) + 2)
        listed = kept.copy()
        listed[paying[: max(int(np.searchsorted(depth, room, "right")), _SHORTEST)]] = True

        self.capacity = site.capacity
        self.items: Ints = items[listed]
        self.size: Floats = size[listed]
        self.kept: Bools = kept[listed]
        """Which of `items` the site held in the slot before, and so need no transfer."""
        self._cost = cost[listed]
        self._limit = site.items.latency_limit[self.items]
        self._demand = demand.take(np.flatnonzero(listed))

    def values(self, held: Ints) -> Floats:
        """What holding each of `items` adds to revenue, beside the neighbours' `held` copies."""
        area = self._area
        earned = _earnings(
            self.items,
            self._limit,
            self._demand,
            area.distances,
            area.rivals,
            area.neighbours,
            held,
        )
        return earned - self._cost


@kernel
def _in_area(zones: Ints, zone: Ints, item: Ints, count: Floats) -> tuple[Ints, Ints, Floats]:
    """Keeps the demand of `zones`, and numbers its zones by their places there. Works in place."""
    kept = 0
    for entry in range(len(zone)):
        place = _place(zones, zone[entry])
        if place < len(zones) and zones[place] == zone[entry]:
            item[kept], zone[kept], count[kept] = item[entry], place, count[entry]
            kept += 1
    return item[:kept], zone[:kept], count[:kept]


@kernel
def _by_item(
    order: Ints, item: Ints, zone: Ints, worth: Floats, distances: Floats, limit: Floats
) -> tuple[Ints, Floats, Rows]:
    """The distinct items, what each earns without a rival, and its demand by zone.

    Entries of `item` past the end of `zone` have no demand.
    """
    items = np.empty(len(item), np.int64)
    alone = np.zeros(len(item))
    start = np.zeros(len(item) + 1, np.int64)
    column, value = np.empty(len(zone), np.int64), np.empty(len(zone))
    rows, filled = 0, 0
    for entry in order:
        if rows == 0 or items[rows - 1] != item[entry]:
            items[rows] = item[entry]
            rows += 1
        if entry < len(zone) and distances[zone[entry]] < limit[item[entry]]:
            alone[rows - 1] += worth[entry] * (limit[item[entry]] - distances[zone[entry]])
            column[filled], value[filled] = zone[entry], worth[entry]
            filled += 1
        start[rows] = filled
    return items[:rows], alone[:rows], Rows(start[: rows + 1], column[:filled], value[:filled])


@kernel
def _prices(
    items: Ints, held: Ints, neighbours: Ints, prices: Floats, origin_price: float
) -> tuple[Floats, Bools]:
    """Each item's lowest unit price, and whether any neighbour holds it."""
    price = np.full(len(items), origin_price)
    nearby = np.zeros(len(items), np.bool_)
    for copy in held:
        row = _place(items, first_of(copy))
        if row < len(items) and items[row] == first_of(copy):
            price[row] = min(price[row], prices[_place(neighbours, second_of(copy))])
            nearby[row] = True
    return price, nearby


@kernel
def _earnings(
    items: Ints,
    limit: Floats,
    demand: Rows,
    distances: Floats,
    rivals: Rows,
    neighbours: Ints,
    held: Ints,
) -> Floats:
    earned = np.zeros(len(items))
    holds = np.full(len(neighbours), -1)
    copy = 0
    for row in range(len(items)):
        contested = False
        while copy < len(held) and first_of(held[copy]) <= items[row]:
            if first_of(held[copy]) == items[row]:
                holds[_place(neighbours, second_of(held[copy]))] = row
                contested = True
            copy += 1
        for entry in range(demand.start[row], demand.start[row + 1]):
            zone = demand.column[entry]
            otherwise = limit[row]
            if contested:
                for rival in range(rivals.start[zone], rivals.start[zone + 1]):
                    if holds[rivals.column[rival]] == row:
                        otherwise = min(otherwise, rivals.value[rival])
                        break
            earned[row] += demand.value[entry] * max(otherwise - distances[zone], 0.0)
    return earned


@kernel
def _place(ordered: Ints, value: int) -> int:
    """As `np.searchsorted`, which takes far longer to compile."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
