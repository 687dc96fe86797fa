"""A decentralized policy: edgeflock run city --policy examples/good_neighbour.py:GoodNeighbour"""

import numpy as np

from edgeflock import Exchange, Items, Message, Site, SitePolicy


class Holding(Message):
    items: Items


class GoodNeighbour(SitePolicy):
    """Holds what its own users ask for, but values less what a linked site has."""

    def decide(self, site: Site) -> Exchange:
        site.send(site.neighbourhood.linked(), Holding(site.held))
        envelopes = yield None
        nearby = [item for _, told in envelopes if isinstance(told, Holding) for item in told.items]

        items, count = site.demand.by_item()
        size = site.neighbourhood.items.size
        worth = count / size[items] * np.where(np.isin(items, nearby), 0.5, 1)
        worth *= np.where(np.isin(items, site.held), 2, 1)
        best = items[np.argsort(-worth, kind="stable")]
        site.hold(best[np.cumsum(size[best]) <= site.neighbourhood.capacity])
