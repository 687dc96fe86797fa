"""The part of the world that one agent knows.

All agents of a process share one `World`. A `Neighbourhood` is one site's view of it: the zones
that the site can serve, the peers that can serve them too, and the sites that it can fetch from. It
holds no demand and no placement, so a policy learns those only from its own requests and from
messages. A user's policy gets a view whose arrays are read-only.
"""

from functools import cached_property

import numpy as np

from edgeflock.agents.numbering import renumber
from edgeflock.model.arrays import Floats, Ints, Rows, ints
from edgeflock.model.demand import Demand
from edgeflock.model.guard import built_in, read_only
from edgeflock.model.nearby import Nearby, nearby
from edgeflock.model.scoring.savings import Savings
from edgeflock.model.world import World


class Neighbourhood:
    """A site's surroundings as they were built. It learns of faults only from silence."""

    def __init__(self, world: World, site: int) -> None:
        self._world = world
        self.site = site
        self.name = world.network.names[site]
        self.capacity = float(world.network.capacity[site])
        self.network = world.network
        self.items = world.items
        self.objective = world.objective
        self.timing = world.timing
        self.origin_price = world.origin_price
        self._nearby: dict[int, Nearby] = {}

    def shown_to(self, policy: object) -> "Neighbourhood":
        return self if built_in(policy) else self._read_only

    @cached_property
    def _read_only(self) -> "Neighbourhood":
        return Neighbourhood(read_only(self._world), self.site)

    @property
    def zones(self) -> Ints:
        """The zones that have this site within the latency limit, in order."""
        return self._world.audience.columns(self.site)

    @property
    def distances(self) -> Floats:
        """How far each of `zones` is from this site."""
        return self._world.audience.values(self.site)

    @property
    def savings(self) -> Savings:
        """What serving a request from a site saves, under the scenario's objective."""
        return Savings.of(self._world)

    def cover(self, zones: Ints) -> Rows:
        """For each of `zones`, the sites that cover it, the nearest first."""
        return self._world.cover.take(zones)

    def reach(self, zones: Ints) -> Rows:
        """For each of `zones`, the sites in its reach and how far, nearest first."""
        return self._world.reach.take(zones)

    @cached_property
    def peers(self) -> Ints:
        """The other sites that can serve a user whom this one can serve, in order."""
        return self._others(self.reach(self.zones).column)

    @cached_property
    def room(self) -> float:
        """The most capacity that any user whom this site covers has within reach."""
        reach = self.reach(self.zones[self.distances == 0])
        capacity = self._world.network.capacity[reach.column]
        return float(np.bincount(reach.row_of_entries(), capacity).max(initial=self.capacity))

    @property
    def suppliers(self) -> Ints:
        """The sites that can send an item more cheaply than the origin, cheapest first."""
        return self._world.suppliers.columns(self.site)

    @property
    def prices(self) -> Floats:
        """What a unit of size costs from each of `suppliers`."""
        return self._world.suppliers.values(self.site)

    def nearby(self, most: int) -> Nearby:
        """This site and its `most` nearest peers, with the costs among them."""
        if most not in self._nearby:
            self._nearby[most] = nearby(self._world, self.site, most)
        return self._nearby[most]

    def linked(self, hops: int = 1) -> Ints:
        """The other sites that are at most `hops` links away, in order."""
        found = ints([self.site])
        for _ in range(hops):
            found = renumber(np.append(found, self._world.network.adjacent.take(found).column))[0]
        return self._others(found)

    def check(self, demand: Demand) -> None:
        """Refuses a forecast that the kernels, which trust their indices, could not use."""
        if not isinstance(demand, Demand):
            raise TypeError("a forecast must be a Demand; make one with Demand.of")
        limits = self._world.zones, len(self.items), np.inf
        if len(demand) and not all(
            0 <= column[column.argmin()] <= column[column.argmax()] < limit
            for column, limit in zip((demand.zone, demand.item, demand.count), limits, strict=True)
        ):
            raise ValueError("the forecast has a zone, an item or a count that cannot be")

    def _others(self, sites: Ints) -> Ints:
        return renumber(sites[sites != self.site])[0]
