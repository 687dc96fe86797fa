"""The policies of Hoang et al. 2018, in which a site caches for its own requests alone."""

from dataclasses import dataclass

from edgeflock.agents.policy import Site, SitePolicy
from edgeflock.model.scoring.delay import delay_saved
from edgeflock.model.solvers.first_fit import most_first
from edgeflock.model.solvers.knapsack import knapsack


@dataclass
class MinDelay(SitePolicy):
    """Each site takes the items that save its own requests most download time.

    Equation (1) is a 0/1 knapsack. An item that is slower from the site stays out.
    """

    source = "Hoang et al. 2018"

    def decide(self, site: Site) -> None:
        around = site.neighbourhood
        items, count = site.demand.by_item()
        saved = count * delay_saved(around.items, around.objective, items)
        site.hold(items[knapsack(saved, around.items.size[items], around.capacity)])


@dataclass
class Mfu(SitePolicy):
    """Each site takes the items that its own requests name most, and skips what does not fit."""

    source = "Hoang et al. 2018"

    def decide(self, site: Site) -> None:
        around = site.neighbourhood
        items, count = site.demand.by_item()
        site.hold(items[most_first(count, around.items.size[items], around.capacity)])
