"""Finds the zones that a site can serve at a gain, and the other sites that matter to it.

The zones are those within the widest latency limit of the site. A neighbour is any other site that
is within that limit of one of them, or that can supply an item more cheaply than the origin. No
other site's holdings can change what a copy here is worth, so a policy need talk to no other.
"""

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.scoring.savings import Savings


class ServiceArea:
    """The zones whose requests a site can save on, and the sites whose holdings matter to it.

    `savings` says what is saved. By default it follows the scenario's objective.
    """

    def __init__(self, neighbourhood: Neighbourhood, savings: Savings | None = None) -> None:
        self.neighbourhood = neighbourhood
        self.savings = savings or neighbourhood.savings
        limit = self.savings.widest_limit
        self.zones = neighbourhood.zones[neighbourhood.distances < limit]
        sharing, entries = self._sharing(self.zones, limit)
        self.entries = entries
        """For each of `zones`, this site's entry in `savings.reach`."""
        sharing[neighbourhood.suppliers] = True
        self.neighbours = sharing.nonzero()[0]
        """The sites that serve one of `zones` too, or can supply this one. It is mutual."""
        self.prices = np.full(len(self.neighbours), neighbourhood.origin_price)
        """What a unit of size costs if that one of `neighbours` holds it."""
        self.prices[self.neighbours.searchsorted(neighbourhood.suppliers)] = neighbourhood.prices

    def interested(self, demand: Demand) -> Bools:
        """Marks the `neighbours` that can save on some of `demand`."""
        asking = np.zeros(len(self.zones) + 1, bool)
        asking[self.zones.searchsorted(demand.zone)] = True
        limit = self.savings.limit(demand.item).max(initial=0)
        return self._sharing(self.zones[asking[:-1]], limit)[0][self.neighbours]

    def _sharing(self, zones: Ints, limit: float) -> tuple[Bools, Ints]:
        site, savings = self.neighbourhood.site, self.savings
        return _sharing(zones, *savings.reach, float(limit), site, savings.world.sites)


@kernel
def _sharing(
    zones: Ints, start: Ints, server: Ints, distance: Floats, limit: float, site: int, sites: int
) -> tuple[Bools, Ints]:
    """Marks the other sites nearer than `limit` to any of `zones`, and finds `site`'s entries."""
    marked, own = np.zeros(sites, np.bool_), np.zeros(len(zones), np.int64)
    for place, zone in enumerate(zones):
        for entry in range(start[zone], start[zone + 1]):
            if distance[entry] >= limit:
                break
            if server[entry] == site:
                own[place] = entry
            else:
                marked[server[entry]] = True
    return marked, own
