"""Cuts a large network into regions, each small enough to search in bounded memory."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from edgeflock.model.arrays import Bools
from edgeflock.model.demand import Demand
from edgeflock.model.world import World

# A region is closed once its sites have this many entries of demand in reach, between them.
MOST_LOAD = 2_000_000


def regions_of(
    world: World, demand: Demand, random: np.random.Generator
) -> Iterator[tuple[Bools, float]]:
    """Marks each region's sites, beside its share of the load. Most networks are one region.

    Regions grow along links from random sites, so that no border stays from slot to slot.
    """
    entries = np.bincount(demand.zone, minlength=world.zones)[world.reach.row_of_entries()]
    load = np.bincount(world.reach.column, entries, world.sites) + 1
    free, region = np.ones(world.sites, bool), np.zeros(world.sites, bool)
    carried = 0.0
    for origin in random.permutation(world.sites).tolist():
        queue = deque([origin])
        while queue:
            if not free[site := queue.popleft()]:
                continue
            free[site], region[site] = False, True
            carried += load[site]
            queue.extend(world.network.adjacent.columns(site).tolist())
            if carried >= MOST_LOAD:
                yield region, carried / load.sum()
                region, carried = np.zeros(world.sites, bool), 0.0
                break
    if carried:
        yield region, carried / load.sum()
