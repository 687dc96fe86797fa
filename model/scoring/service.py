"""How requests are served by a placement, and what filling the caches costs.

Both are one search. Each zone has a list of the sites in its reach, nearest first, and each site a
list of its suppliers, cheapest first. `nearest` walks such a list to the first site that holds the
item. For a request that gives the distance, or a miss. For a fill it gives the price, or the
origin's; only what was held in the slot before can supply one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints, Rows, ints
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.world import World


@dataclass(frozen=True, eq=False)
class ServedRequests:
    """Groups of requests, each with the distance that it was served from: infinite for a miss."""

    zone: Ints
    item: Ints
    count: Floats
    distance: Floats

    @property
    def hit(self) -> Bools:
        return np.isfinite(self.distance)

    @property
    def hits(self) -> float:
        return float(self.count[self.hit].sum())

    @property
    def hit_distance(self) -> float:
        """Summed over the hits."""
        return float(self.count[self.hit] @ self.distance[self.hit])

    def benefits(self, world: World) -> Floats:
        return self.count * np.maximum(world.items.latency_limit[self.item] - self.distance, 0)


@dataclass(frozen=True, eq=False)
class Fills:
    """Transfers of an item into a cache, with the cost of each."""

    site: Ints
    item: Ints
    cost: Floats
    from_origin: Bools


class Outcome(NamedTuple):
    """How the requests of one slot fared, as the sites that they arrived at saw it."""

    requests: float = 0.0
    hits: float = 0.0
    benefit: float = 0.0
    distance: float = 0.0
    """Summed over the hits."""


class Costs(NamedTuple):
    """One site's part of a slot's measures, as the referee found them."""

    score: float = 0.0
    """Its part of the objective's score: for its own requests, and what it fetched and held."""
    bill: float = 0.0
    """The price of all bytes that it fetched, for its users' requests and for its cache."""
    cost: float = 0.0
    """The price of its new copies."""
    origin_bytes: float = 0.0
    peer_bytes: float = 0.0


def nearest(candidates: Rows, row: Ints, item: Ints, held: Placement, items: int) -> Ints:
    """For each `row` and `item`, the first entry of `candidates` that holds it; -1 for none."""
    start = np.searchsorted(held.site, np.arange(held.site[-1:].sum() + 2))
    return _first_holder(candidates, row, item, start, ints(held.item), items)


def serve(world: World, demand: Demand, held: Placement) -> ServedRequests:
    """Serves each request from the nearest holder within the item's latency limit."""
    entry = nearest(world.reach, demand.zone, demand.item, held, len(world.items))
    distance = np.append(world.reach.value, np.inf)[entry]
    distance[distance > world.items.latency_limit[demand.item]] = np.inf
    return ServedRequests(demand.zone, demand.item, demand.count, distance)


def fill(world: World, site: Ints, item: Ints, before: Placement) -> Fills:
    """Prices transfers, each from the cheapest other site that held it `before`, or the origin."""
    entry = nearest(world.suppliers, site, item, before, len(world.items))
    price = np.append(world.suppliers.value, world.origin_price)[entry]
    return Fills(site, item, price * world.items.size[item], entry < 0)


def benefit(world: World, demand: Demand, held: Placement) -> float:
    """The latency that `held` saves `demand`, against each item's limit."""
    return float(serve(world, demand, held).benefits(world).sum())


def transfer_cost(world: World, before: Placement, after: Placement) -> float:
    added = after - before
    return float(fill(world, added.site, added.item, before).cost.sum())


def revenue(world: World, demand: Demand, before: Placement, after: Placement) -> float:
    earned = world.objective.gamma * benefit(world, demand, after)
    return earned - transfer_cost(world, before, after)


@kernel
def _first_holder(
    candidates: Rows, row: Ints, item: Ints, start: Ints, held: Ints, items: int
) -> Ints:
    """`held` has each site's items in order, from its `start` on."""
    # One word for each item, with a bit for each holder, saves nearly every search that would
    # fail. Up to 64 sites it saves them all.
    sites, sketch = len(start) - 1, np.zeros(items, np.int64)
    for site in range(sites):
        for copy in range(start[site], start[site + 1]):
            sketch[held[copy]] |= 1 << (site & 63)
    found = np.full(len(row), -1)
    for k in range(len(row)):
        holders = sketch[item[k]]
        if not holders:
            continue
        for entry in range(candidates.start[row[k]], candidates.start[row[k] + 1]):
            site = candidates.column[entry]
            if not holders >> (site & 63) & 1 or site >= sites:
                continue
            if sites > 64:
                low, high = start[site], start[site + 1]
                while low < high:
                    middle = (low + high) >> 1
                    if held[middle] < item[k]:
                        low = middle + 1
                    else:
                        high = middle
                if low == start[site + 1] or held[low] != item[k]:
                    continue
            found[k] = entry
            break
    return found
