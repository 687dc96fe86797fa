"""TEDC-A and DCC of Zou et al., in which a site looks only at the users whom it covers."""

from collections.abc import Generator
from dataclasses import dataclass
from math import inf

import numpy as np

from edgeflock.agents.policy import Exchange, Site, SitePolicy
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.demand import Demand
from edgeflock.model.solvers.first_fit import first_fit, most_first
from edgeflock.protocol.envelope import Envelope
from edgeflock.protocol.slot import Totals


@dataclass
class TedcA(SitePolicy):
    """Each site takes the items that its users ask for most per unit of size.

    Algorithm 1, except that an item which does not fit is skipped.
    """

    source = "Zou et al."

    beta: float = 0.0
    """An item needs more than this many requests per `size_unit`."""

    def __post_init__(self) -> None:
        if not 0 <= self.beta < inf:
            raise ValueError(f"beta is {self.beta}. Give a number from 0 up, such as beta=2.")

    def decide(self, site: Site) -> Exchange:
        around = site.neighbourhood
        items, count = yield from _covered_requests(site)  # Algorithm 2
        # The unit comes last, so that equal ratios round alike and the limit settles their tie.
        with np.errstate(divide="ignore"):
            benefit = count / around.items.size[items] * around.objective.size_unit
        order = np.lexsort((around.items.latency_limit[items], -benefit))  # Algorithm 3
        ranked = items[order[benefit[order] > self.beta]]  # line 9
        site.hold(first_fit(ranked, around.items.size, around.capacity))


@dataclass
class Dcc(SitePolicy):
    """Each site takes the items that its users ask for most, since every hit saves as much."""

    source = "Zou et al. (a reading)"

    def decide(self, site: Site) -> Exchange:
        around = site.neighbourhood
        items, count = yield from _covered_requests(site)
        site.hold(items[most_first(count, around.items.size[items], around.capacity)])


def _covered_requests(site: Site) -> Generator[None, list[Envelope], tuple[Ints, Floats]]:
    """The items that covered users ask for, and how often.

    A request arrives at one site only, which tells the others that cover the same user.
    """
    demand = site.demand
    covering = site.neighbourhood.cover(demand.zone)
    entry = covering.row_of_entries()
    others = np.unique(covering.column[covering.column != site.number])
    for other in others.tolist():
        theirs = entry[covering.column == other]
        shared = Demand(demand.zone[theirs], demand.item[theirs], demand.count[theirs])
        site.send([other], Totals(*shared.by_item()))
    envelopes = yield None
    heard = [told for _, told in envelopes if isinstance(told, Totals)]
    parts = [Demand(np.zeros_like(told.item), told.item, told.count) for told in heard]
    return Demand.total([demand, *parts]).by_item()
