"""A centralized policy: edgeflock run city --policy examples/my_policy.py:MyPolicy"""

import numpy as np

from edgeflock import CentralPolicy, View


class MyPolicy(CentralPolicy):
    """Each site holds what is most asked for within its reach, per unit of size."""

    def __init__(self, loyalty: float = 1.5) -> None:
        self.loyalty = loyalty

    def place(self, view: View) -> dict[int, list[int]]:
        size, placement = view.world.items.size, {}
        for site, room in enumerate(view.world.network.capacity):
            near = view.demand.where(np.isin(view.demand.zone, view.world.audience.columns(site)))
            items, count = near.by_item()
            # A transfer costs money, so what the site holds already counts for more.
            bonus = np.where(np.isin(items, view.held.at(site)), self.loyalty, 1)
            best = items[np.argsort(-bonus * count / size[items], kind="stable")]
            placement[site] = best[np.cumsum(size[best]) <= room].tolist()
        return placement
