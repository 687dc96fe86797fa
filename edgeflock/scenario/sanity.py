"""Signs that a scenario, though valid, is not what its author meant."""

from collections.abc import Iterator

import numpy as np

from edgeflock.model.arrays import SLACK
from edgeflock.model.demand import Workload
from edgeflock.model.world import World


def sanity_warnings(world: World, workload: Workload) -> Iterator[str]:
    if not len(world.cover.column):
        yield "No site covers any user, so every request misses. Raise network.radius."
    elif not (fits := world.items.size <= world.network.capacity.max() + SLACK).any():
        yield "No item fits in any site. Raise network.capacity, or check the units of sizes."
    elif world.objective.name == "revenue":
        # An item earns the most if every request finds it at distance 0, for one fetch.
        items, covered = world.items, np.diff(world.cover.start) > 0
        price = np.where(fits, items.size * world.origin_price, np.inf)
        asked = np.zeros(len(items))
        for slot in range(workload.slots):
            requests = workload.requests(slot)
            np.add.at(asked, requests.item, (requests.count * covered[requests.zone]).astype(float))
            item = requests.item
            if (
                world.objective.gamma * items.latency_limit[item] * asked[item] > price[item]
            ).any():
                return
        yield (
            "No placement can pay: each item costs more to fetch than all its requests could earn. "
            "Raise objective.gamma, or set objective.size_unit to the size that prices are per."
        )
