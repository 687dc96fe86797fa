"""Small worlds, written out or drawn at random."""

import numpy as np

from edgeflock.model.arrays import Rows, floats, ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.network import Catalogue, Network
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.world import World


def make_world(capacity, links, cover, size, limits=None, **prices):
    """`links` are (source, target) or (source, target, latency, cost); `cover` lists sites."""
    objective = Objective(**prices)
    table = np.array([(*link, 1, 1)[:4] for link in links], float).reshape(-1, 4)
    network = Network(
        tuple(f"s{site}" for site in range(len(capacity))),
        floats(capacity),
        ints(table[:, 0]),
        ints(table[:, 1]),
        floats(table[:, 2]),
        floats(table[:, 3]),
    )
    zone = ints([zone for zone, sites in enumerate(cover) for _ in sites])
    site = ints([site for sites in cover for site in sites])
    items = Catalogue(
        tuple(f"d{item}" for item in range(len(size))),
        floats(size),
        floats([objective.latency_limit] * len(size) if limits is None else limits),
        np.zeros(len(size)),
        np.zeros(len(size)),
    )
    return World.of(network, Rows.of(len(cover), zone, site), items, objective)


def random_world(seed, sites=4, items=3, zones=5, most=4, connected=False, **prices):
    """Half have weighted links. Some are disconnected, and some zones are not covered."""
    random = np.random.default_rng(seed)
    weights = [0.5, 1, 1.25] if random.random() < 0.5 else [1]
    pairs = [(random.integers(b), b) for b in range(1, sites) if connected or random.random() < 0.9]
    pairs += [random.choice(sites, 2, replace=False) for _ in range(sites // 3)]
    links = [(a, b, random.choice(weights), random.choice(weights)) for a, b in pairs]
    covering = np.minimum(random.choice([0, 1, 1, 1, 1, 2, 2, 3], zones), sites)
    cover = [random.choice(sites, count, replace=False) for count in covering]
    capacity = random.integers(0, most + 1, sites)
    return make_world(capacity, links, cover, random.integers(1, 4, items), **prices)


def random_demand(world, seed, most=12):
    random = np.random.default_rng([seed, 1])
    zone, item = np.nonzero(random.random((world.zones, len(world.items))) < 0.6)
    return Demand.of(zone, item, random.integers(1, most + 1, len(zone)))


def random_placement(world, seed):
    random = np.random.default_rng([seed, 2])
    holdings = {}
    for site, room in enumerate(world.network.capacity):
        order = random.permutation(len(world.items))[: random.integers(len(world.items) + 1)]
        holdings[site] = order[np.cumsum(world.items.size[order]) <= room]
    return Placement.from_sites(holdings)


class Listed:
    """A workload from a list of each slot's requests."""

    def __init__(self, slots):
        self.listed = list(slots)
        self.slots = len(self.listed)

    def requests(self, slot):
        return self.listed[slot]


def random_workload(world, seed, slots=4, rows=30):
    """Each zone has two users, and early items are the popular ones."""
    random = np.random.default_rng([seed, 3])
    taste = 1 / np.arange(1, len(world.items) + 1)

    def one_slot():
        user = random.integers(2 * world.zones, size=rows)
        item = random.choice(len(taste), rows, p=taste / taste.sum())
        return Requests(user, user // 2, item, random.integers(1, 5, rows))

    return Listed(one_slot() for _ in range(slots))
