"""DCA, the distributed baseline of the OL-MEDC paper, which describes it in two sentences."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from edgeflock.agents.policies.appraisal import Appraisal, Market, copies
from edgeflock.agents.policy import Exchange, Site, SitePolicy
from edgeflock.model.arrays import SLACK, Floats, floats, ints
from edgeflock.model.demand import Demand
from edgeflock.model.solvers.first_fit import most_first
from edgeflock.protocol.message import Items, Message, Zones
from edgeflock.protocol.slot import check_counts


class Status(Message):
    """Site to neighbours: its demand and what it holds."""

    zone: Zones
    item: Items
    count: Floats
    held: Items

    def __post_init__(self) -> None:
        check_counts(self.count, self.zone, self.item)


@dataclass
class Dca(SitePolicy):
    """Each site greedily takes the items of highest revenue to itself, after one exchange.

    This is a reading. An item's revenue is the benefit that it adds to what the neighbours hold,
    less its transfer cost. A site fills up by revenue and by revenue per size, and keeps the
    better. All sites move at once, so neighbours may take, or drop, the same item together.
    """

    source: ClassVar[str] = "Xia et al. 2021 (a reading)"

    def decide(self, site: Site) -> Exchange:
        market, own = Market(site.neighbourhood), site.demand
        listens = market.listeners(own)
        site.send(market.neighbours[listens], Status(own.zone, own.item, own.count, site.held))
        site.send(market.neighbours[~listens], Status(ints(), ints(), floats(), site.held))
        envelopes = yield None
        known = set(market.neighbours.tolist())
        heard = {s: told for s, told in envelopes if s in known and isinstance(told, Status)}
        held = copies(list(heard), [told.held for told in heard.values()])
        demands = [own, *(Demand(told.zone, told.item, told.count) for told in heard.values())]
        appraisal = Appraisal(market, demands, site.held, held)
        revenue, size = appraisal.values(held), appraisal.size
        # An item that is held and earns nothing costs nothing either, so it stays while it fits.
        wanted = np.flatnonzero((revenue > 0) | appraisal.kept)
        fills = [
            wanted[most_first(rank[wanted], size[wanted], site.neighbourhood.capacity)]
            for rank in (revenue, revenue / np.maximum(size, SLACK))
        ]
        site.hold(appraisal.items[max(fills, key=lambda fill: revenue[fill].sum())])
