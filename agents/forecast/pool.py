"""Pools neighbouring sites' request counts, as an input to a site's forecast.

Each slot a site sends its item totals to at most `MOST_PARTNERS` near sites. The receiver scores
each partner by the mean log-likelihood of that partner's requests under its own item shares, and
adds up the totals with weights that fall off exponentially from the best score. So a partner with
other tastes counts for next to nothing. The sum is kept as a decayed mean, cut to its most
requested items.
"""

from dataclasses import dataclass, field

import numpy as np

from edgeflock.agents.forecast.sparse import ItemCounts
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.numbering import renumber
from edgeflock.model.arrays import Ints, floats, ints
from edgeflock.protocol.slot import Totals

MOST_PARTNERS = 12
# A partner's weight falls by e to this power for each nat by which its requests surprise the site.
_SIMILARITY_EXPONENT = 3.0


def partners_of(neighbourhood: Neighbourhood) -> Ints:
    """The sites that cover most of this one's zones, and then those that it has a link to."""
    reach = neighbourhood.reach(neighbourhood.zones[neighbourhood.distances == 0])
    near = np.append(reach.column[reach.value == 0], neighbourhood.linked())
    sites, ties = np.unique(near[near != neighbourhood.site], return_counts=True)
    return np.sort(sites[np.argsort(-ties, kind="stable")[:MOST_PARTNERS]])


@dataclass
class PartnerCounts:
    """The partners' requests by item, with more weight on partners whose tastes are the site's."""

    decayed: ItemCounts = field(default_factory=lambda: ItemCounts(ints(), floats()))
    requests: float = 0.0
    """What `decayed` would add up to if its tail had never been dropped."""
    fit: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By partner, decayed: the log-likelihood of its requests under the site's, and how many."""

    def add(
        self, pooled: dict[int, Totals], own: ItemCounts, decay: float
    ) -> tuple[ItemCounts, ItemCounts]:
        """Takes in a slot's totals. Gives each item's share over time, and in that slot alone."""
        received = {
            site: totals
            for site, totals in sorted(pooled.items())
            if np.count_nonzero(totals.count)
        }
        latest = self._weighted(received, own, decay) if received else ItemCounts(ints(), floats())
        requests = float(latest.count.sum())
        if requests:
            self.decayed = ItemCounts.blend([(decay, self.decayed), (1, latest)])
            self.requests = decay * self.requests + requests
        return self.decayed.over(self.requests), latest.over(requests)

    def trim(self, items: int) -> None:
        """Forgets all but about the `items` most requested."""
        count = self.decayed.count
        if len(count) > items:
            self.decayed = self.decayed.where(count > np.partition(count, -items - 1)[-items - 1])

    def _weighted(self, received: dict[int, Totals], own: ItemCounts, decay: float) -> ItemCounts:
        """The sum of the partners' totals, each weighted by how like the site's they have been."""
        asked, entry = renumber(np.concatenate([totals.item for totals in received.values()]))
        count = np.concatenate([totals.count for totals in received.values()])
        lengths = ints([len(totals.item) for totals in received.values()])
        # An item that the site has not seen is taken as half as likely as its average one.
        likelihood = np.log(own.at(asked) + 0.5 / max(len(own.item), 1))[entry]
        sums = np.add.reduceat([count * likelihood, count], lengths.cumsum() - lengths, axis=1)
        for site, (fit, requests) in zip(received, sums.T.tolist(), strict=True):
            old_fit, old_requests = self.fit.get(site, (0, 0))
            self.fit[site] = decay * old_fit + fit, decay * old_requests + requests
        mean = floats([self.fit[site][0] / self.fit[site][1] for site in received])
        weight = np.exp(_SIMILARITY_EXPONENT * (mean - mean[mean.argmax()]))
        return ItemCounts(asked, floats(np.bincount(entry, weight.repeat(lengths) * count)))
