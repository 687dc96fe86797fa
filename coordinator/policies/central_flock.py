"""central-flock: the rule of `flock`, applied for every site by the coordinator.

The coordinator splits the reported demand by the site at which it arrives, and gives each site the
shortlist that it would have built under `flock`. It then makes passes over the sites, in which each
takes its best change. A change marks the site's neighbours as stale, and only stale sites are
valued again. It stops when no site can gain, or when the passes are used up.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock.rule import Change, FlockRule, planned_demand
from edgeflock.agents.policies.item_values import Shortlist, copies
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.arrays import Ints, Rows
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.horizon import Horizon
from edgeflock.model.sorted_arrays import toggled


@dataclass
class CentralFlock(FlockRule, CentralPolicy):
    """The centralized twin of flock: the same values and changes, decided by the coordinator.

    In each of at most `rounds` - 1 passes, the sites that can gain make their best change, the
    largest gain first. Each sees the changes before its own, so no claims are needed. `horizon`
    and `least_gain` are as for `flock`.
    """

    source: ClassVar[str] = "edgeflock"
    twin: ClassVar[str] = "flock"

    lookaheads: dict[int, Horizon] = field(init=False, repr=False, default_factory=dict)

    def place(self, view: View) -> Placement:
        sites, demands = range(view.world.sites), self._demands(view)
        held = [view.held.at(site) for site in sites]
        neighbours: dict[int, Ints] = {}
        shortlists: dict[int, Shortlist] = {}

        def around(site: int) -> Ints:
            return copies(neighbours[site], [held[other] for other in neighbours[site].tolist()])

        def best(site: int) -> Change | None:
            stale[site] = False
            shortlist = shortlists[site]
            return self.best_change(shortlist, shortlist.values(around(site)), held[site])

        for site in demands:
            area = ServiceArea(Neighbourhood(view.world, site))
            neighbours[site] = area.neighbours
            near = [demands[s] for s in sorted([site, *area.neighbours.tolist()]) if s in demands]
            shortlists[site] = Shortlist(area, near, held[site], around(site))

        # Whether a neighbour has changed since the site's items were last valued.
        stale = np.ones(len(sites), bool)
        # Under `flock` the first round only announces claims.
        for _ in range(self.rounds - 1):
            changes = {site: found for site in demands if stale[site] and (found := best(site))}
            if not changes:
                break
            for site in sorted(changes, key=lambda site: -changes[site].gain):
                if change := best(site) if stale[site] else changes[site]:
                    held[site] = toggled(held[site], change.items)
                    stale[neighbours[site]] = True
        return Placement.from_sites(dict(enumerate(held)))

    def _demands(self, view: View) -> dict[int, Demand]:
        """The demand of each site that reported, extended over that site's own horizon."""
        world, demand = view.world, view.demand
        reported = ~np.isin(np.arange(world.sites), view.silent)
        # While a zone's nearest site is down, its requests arrive at the next that covers it.
        cover = world.cover.where(reported[world.cover.column])
        first = np.append(cover.column, world.sites)[cover.start[:-1]]
        arrival_site = np.where(np.diff(cover.start) > 0, first, world.sites)
        entries = Rows.of(world.sites + 1, arrival_site[demand.zone], np.arange(len(demand)))
        demands = {}
        for site in np.flatnonzero(reported).tolist():
            own = entries.columns(site)
            demands[site] = planned_demand(
                self.lookaheads.setdefault(site, Horizon(self.horizon)),
                Demand(demand.zone[own], demand.item[own], demand.count[own]),
            )
        return demands
