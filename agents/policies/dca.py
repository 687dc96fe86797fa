"""DCA, the distributed baseline of the OL-MEDC paper, which describes it in two sentences."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from edgeflock.agents.policies.item_values import Shortlist, copies
from edgeflock.agents.policies.service_area import ServiceArea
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
        # The paper's aim is revenue, whatever the run is scored by.
        for_revenue = replace(site.neighbourhood.savings, traffic=False)
        area, own = ServiceArea(site.neighbourhood, for_revenue), site.demand
        interested = area.interested(own)
        site.send(area.neighbours[interested], Status(own.zone, own.item, own.count, site.held))
        site.send(area.neighbours[~interested], Status(ints(), ints(), floats(), site.held))
        envelopes = yield None
        known = set(area.neighbours.tolist())
        heard = {
            s: message for s, message in envelopes if s in known and isinstance(message, Status)
        }
        held = copies(list(heard), [message.held for message in heard.values()])
        demands = [
            own,
            *(Demand(message.zone, message.item, message.count) for message in heard.values()),
        ]
        shortlist = Shortlist(area, demands, site.held, held)
        revenue, size = shortlist.values(held), shortlist.size
        # An item that is held and earns nothing costs nothing either, so it stays while it fits.
        wanted = np.flatnonzero((revenue > 0) | shortlist.kept)
        fills = [
            wanted[most_first(rank[wanted], size[wanted], site.neighbourhood.capacity)]
            for rank in (revenue, revenue / np.maximum(size, SLACK))
        ]
        site.hold(shortlist.items[max(fills, key=lambda fill: revenue[fill].sum())])
