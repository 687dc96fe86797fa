"""The baselines of section V-B that fill every site. They differ in the order of sites."""

from dataclasses import dataclass

import numpy as np

from edgeflock.coordinator.policies.site_rankings import neighbours, requests_covered
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.arrays import Bools, Floats, Ints, Rows
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.first_fit import first_fit
from edgeflock.model.world import World


class SiteFiller:
    """Chooses the items of one site at a time, since the paper ranks sites and not items.

    A site takes the items that serve most requests not yet served, and among equals the most
    requested.
    """

    def __init__(self, world: World, demand: Demand) -> None:
        self._world, self._demand = world, demand
        self._entries = Rows.of(world.zones, demand.zone, np.arange(len(demand)))
        items, count = demand.by_item()
        self.popular = items[np.argsort(-count, kind="stable")]

    def fill(self, site: int, served: Bools) -> Ints:
        """What `site` is to hold. Marks the entries of the demand that this serves in `served`."""
        items, audience = self._world.items, self._world.audience
        in_reach = self._entries.take(audience.columns(site))
        distance, entry = audience.values(site)[in_reach.row_of_entries()], in_reach.column
        entry = entry[(distance <= items.latency_limit[self._demand.item[entry]]) & ~served[entry]]
        item = self._demand.item[entry]
        gain = np.bincount(item, self._demand.count[entry], len(items))
        ranked = self.popular[np.argsort(-gain[self.popular], kind="stable")]
        taken = first_fit(ranked, items.size, self._world.network.capacity[site])
        served[entry[np.isin(item, taken)]] = True
        return taken


def fill_sites(view: View, priority: Floats) -> Placement:
    filler, served = SiteFiller(view.world, view.demand), np.zeros(len(view.demand), bool)
    order = np.argsort(-priority, kind="stable").tolist()
    return Placement.from_sites({site: filler.fill(site, served) for site in order})


@dataclass
class GuFill(CentralPolicy):
    """Fills every site, first those that cover most users."""

    source = "Zou et al. (a reading)"

    def place(self, view: View) -> Placement:
        return fill_sites(view, requests_covered(view.world, view.demand))


@dataclass
class GcFill(CentralPolicy):
    """Fills every site, first those with most links."""

    source = "Zou et al. (a reading)"

    def place(self, view: View) -> Placement:
        return fill_sites(view, neighbours(view.world))


@dataclass
class RandomFill(CentralPolicy):
    """Fills every site, in random order."""

    source = "Zou et al. (a reading)"

    def place(self, view: View) -> Placement:
        return fill_sites(view, view.random.random(view.world.sites))
