"""RCC, a baseline that the OL-MEDC paper describes in one sentence."""

from dataclasses import dataclass, replace

import numpy as np

from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.demand import Demand
from edgeflock.model.pairs import first_of, pair, second_of
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.greedy import Greedy


@dataclass
class Rcc(CentralPolicy):
    """Serves the most requests in each slot, greedily, whatever the transfers cost.

    It always adds the copy that serves most requests not yet served. Among equals, and once no
    copy serves any more, it adds the one of most benefit.
    """

    source = "Xia et al. 2021 (a reading)"

    def place(self, view: View) -> Placement:
        world, demand = view.world, view.demand
        limit = world.items.latency_limit
        # Raising every limit by more than all the benefit there is makes a hit outweigh any
        # nearness. Each zone is split by limit, so that its reach still ends where it did.
        limits, kind = np.unique(limit, return_inverse=True)
        split, zone = np.unique(pair(demand.zone, kind[demand.item]), return_inverse=True)
        reach = world.reach.take(first_of(split))
        reach = reach.where(reach.value <= limits[second_of(split)][reach.row_of_entries()])
        raised = limit + 1 + demand.count @ limit[demand.item]
        by_hits = replace(
            world,
            cover=world.cover.take(first_of(split)),
            items=replace(world.items, latency_limit=raised),
            reach=reach,
            audience=reach.transposed(world.sites),
        )
        return Greedy(by_hits, Demand(zone, demand.item, demand.count)).fill(per_size=False)[0]
