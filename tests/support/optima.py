"""The other papers' measures, the slow and obvious way, and small slots to try them on."""

from typing import NamedTuple

import numpy as np

from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.placement import Placement
from support import slow
from support.runs import play
from support.worlds import Listed, random_demand, random_placement, random_world


class Measures(NamedTuple):
    requests: float
    hits: float
    distance: float
    benefit: float
    replicas: int
    storage: float
    transfer: float
    changes: int

    @property
    def mean(self):
        return self.distance / self.hits if self.hits else 0

    def caching_cost(self, prices):
        return prices.storage_cost * self.storage / prices.size_unit + self.transfer

    def system_cost(self, prices):
        return self.caching_cost(prices) + prices.miss_cost * (self.requests - self.hits)


def measure(view, after):
    world, demand, before = view.world, view.demand, slow.pairs(view.held)
    hits = distance = benefit = 0
    for zone, item, count in zip(demand.zone, demand.item, demand.count, strict=True):
        away, limit = slow.distance(world, zone, item, after), world.items.latency_limit[item]
        if away <= limit:
            hits += count
            distance += count * away
            benefit += count * (limit - away)
    storage = sum(world.items.size[item] for _, item in after)
    transfer, changes = slow.cost(world, before, after), len(before ^ after)
    requests = demand.count.sum()
    return Measures(requests, hits, distance, benefit, len(after), storage, transfer, changes)


def random_view(seed, **world_options):
    """A third have fractional counts, as a forecast does, and half a limit for each item."""
    random = np.random.default_rng([seed, 9])
    world_options.setdefault("items", 3)
    if random.random() < 0.5:
        world_options["limits"] = [2, *random.integers(0, 4, world_options["items"] - 1)]
    world = random_world(seed, **world_options)
    seen = random_demand(world, seed)
    share = random.uniform(0.05, 2, len(seen)) if random.random() < 1 / 3 else 1
    return View(
        world, Demand.of(seen.zone, seen.item, seen.count * share), random_placement(world, seed)
    )


def view_of(world, counts, held=None, **fields):
    """`counts` has a row for each zone and a column for each item. `held` lists sites' items."""
    zone, item = np.nonzero(counts)
    demand = Demand.of(zone, item, np.array(counts)[zone, item])
    return View(world, demand, Placement.from_sites(dict(enumerate(held or []))), **fields)


def holdings(placement, world):
    return [placement.at(site).tolist() for site in range(world.sites)]


def assert_optimal(view, placed, rank):
    """No placement has a lower `rank` of its measures, and the policy says that none has."""

    def rounded(after):
        return [round(float(level), 9) for level in rank(measure(view, after))]

    every = list(slow.every_placement(view.world))
    assert slow.pairs(placed) in every
    assert rounded(slow.pairs(placed)) == min(map(rounded, every))
    assert view.notes["gap"] == 0


def one_slot(world, counts, policy):
    """What each site holds when agents run `policy` on one slot of `counts`, as for `view_of`."""
    zone, item = map(ints, np.nonzero(counts))
    requests = Requests(zone, zone, item, ints(np.array(counts)[zone, item]))
    (turn,) = play(world, Listed([requests]), {"policy": policy})["policy"]
    return holdings(turn.held, world)
