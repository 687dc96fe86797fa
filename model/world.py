"""Everything about a scenario that stays the same from slot to slot."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows
from edgeflock.model.network import Catalogue, Network
from edgeflock.model.pairs import pair
from edgeflock.model.paths import each_alone, within
from edgeflock.model.routes import routes_of
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.timing import Timing


@dataclass(frozen=True, eq=False)
class World:
    """A network, its zones, the items and the prices, with the distances that follow from them.

    A zone is the users who are covered by the same sites and have the same nearest one.
    """

    network: Network
    cover: Rows
    """For each zone, the sites that cover it, the nearest first. It may have none."""
    items: Catalogue
    objective: Objective
    reach: Rows
    """For each zone, the sites within the largest latency limit and how far, nearest first."""
    audience: Rows
    """For each site, the zones that have it in reach and how far, in zone order."""
    suppliers: Rows
    """For each site, the others that undercut the origin and their unit price, cheapest first."""
    timing: Timing | None = None
    """Without it a transfer takes no time, and no copy expires."""

    @classmethod
    def of(
        cls,
        network: Network,
        cover: Rows,
        items: Catalogue,
        objective: Objective,
        timing: Timing | None = None,
    ) -> Self:
        limit = items.latency_limit.max(initial=objective.latency_limit)
        reach = within(network.adjacent, cover, limit)
        return cls(
            network,
            cover,
            items,
            objective,
            reach,
            reach.transposed(network.sites),
            _suppliers(network, objective),
            timing,
        )

    @property
    def sites(self) -> int:
        return self.network.sites

    @property
    def zones(self) -> int:
        return self.cover.height

    @property
    def timed(self) -> bool:
        """Whether transfers take time, so that requests have response times."""
        return bool(self.timing and not self.timing.expiry_only)

    @property
    def origin_price(self) -> float:
        """What fetching one unit of size from the origin costs."""
        return self.objective.cloud_cost / self.objective.size_unit

    @cached_property
    def reach_prices(self) -> Floats:
        """For each entry of `reach`, what a unit of size costs when that site serves that zone.

        A site that covers the zone serves it for nothing. Any other sends the item to its home.
        """
        objective, reach, zone = self.objective, self.reach, self.reach.row_of_entries()
        cost = routes_of(self.network).cost.between(self.homes()[zone], reach.column)
        covering = pair(self.cover.row_of_entries(), self.cover.column)
        near = np.flatnonzero(reach.value == 0)
        cost[near[np.isin(pair(zone[near], reach.column[near]), covering)]] = 0
        # Where no path leads to the home, the item is priced as if the origin sent it.
        price = np.full(len(cost), self.origin_price)
        linked = np.isfinite(cost)
        price[linked] = cost[linked] * objective.link_cost / objective.size_unit
        return price

    def homes(self) -> Ints:
        """For each zone, the site at which its requests arrive; -1 where none covers it."""
        first = np.append(self.cover.column, -1)[self.cover.start[:-1]]
        return np.where(np.diff(self.cover.start) > 0, first, -1)

    def with_capacity(self, capacity: Floats) -> "World":
        return replace(self, network=replace(self.network, capacity=capacity))


def _suppliers(network: Network, objective: Objective) -> Rows:
    cutoff = objective.cloud_cost / objective.link_cost if objective.link_cost else np.inf
    near = within(network.graph(network.cost), each_alone(network.sites), cutoff)
    price = near.value * objective.link_cost
    cheaper = (price < objective.cloud_cost) & (near.column != near.row_of_entries())
    return near._replace(value=price / objective.size_unit).where(cheaper)
