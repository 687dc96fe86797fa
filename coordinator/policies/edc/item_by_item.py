"""Extends the paper's algorithms, which place one item, to several items taken in turn."""

from collections.abc import Callable, Iterator

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, ints
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.world import World

ChooseSites = Callable[[World, Demand], Ints]
"""From a world with the space that is left, and one item's demand, the sites to hold the item."""


def each_item(world: World, demand: Demand, choose_sites: ChooseSites) -> Placement:
    """Places the items in position, most requested first, each in the space that is left."""
    room = world.network.capacity.copy()
    sites, items = [ints()], [ints()]
    for item, wanted in _most_requested_first(demand):
        chosen = choose_sites(world.with_capacity(room.copy()), wanted)
        room[chosen] -= world.items.size[item]
        sites.append(chosen)
        items.append(np.full(len(chosen), item))
    return Placement.of(np.concatenate(sites), np.concatenate(items))


def until_covered(world: World, wanted: Demand, priority: Floats) -> Ints:
    """Takes sites by `priority`, useful or not, until everyone who can be is within the limit.

    Sites without room for the item are passed over.
    """
    item = wanted.item[0]
    order: Ints = np.argsort(-priority, kind="stable")
    order = order[world.items.size[item] <= world.network.capacity[order] + SLACK]
    position = np.full(world.sites, -1)
    position[order] = np.arange(len(order))
    reach = world.reach.take(wanted.zone)
    reach = reach.where(
        (reach.value < world.items.latency_limit[item]) & (position[reach.column] >= 0)
    )
    reached = reach.start[:-1][np.diff(reach.start) > 0]
    last = int(np.minimum.reduceat(position[reach.column], reached).max(initial=-1))
    return ints(order[: last + 1])


def _most_requested_first(demand: Demand) -> Iterator[tuple[int, Demand]]:
    items, count = demand.by_item()
    for item in items[np.argsort(-count, kind="stable")]:
        rows = slice(*np.searchsorted(demand.item, (item, item + 1)))
        yield item, Demand(demand.zone[rows], demand.item[rows], demand.count[rows])
