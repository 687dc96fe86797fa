"""Which storage package earns most: the business strategy of Hoang et al. 2018.

For every slot, site and package, it works out the download time that `min-delay` and `mfu` would
save with that much storage. Users pay more for a megabyte the more their mean delay falls. A
package's revenue is that income in a mean slot, less its rent. Sites do not cooperate and transfers
are free, so slots and sites are independent and no emulation is needed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows
from edgeflock.model.demand import Demand, Workload
from edgeflock.model.errors import InputError
from edgeflock.model.scoring.delay import delay_saved, megabyte, miss_delay
from edgeflock.model.solvers.first_fit import most_first
from edgeflock.model.solvers.knapsack import knapsack
from edgeflock.model.world import World

MOST_STEPS = 20
_LARGEST = 1e15


class Package(NamedTuple):
    megabytes: float
    rent: float
    """For one site and one slot."""


class Offer(NamedTuple):
    """What comes of renting one package at every site. Revenue is for a slot, after the rent."""

    megabytes: float
    rent: float
    delay: float
    """The mean over all requests, in seconds, under `min-delay`."""
    revenue: float
    mfu_revenue: float


@dataclass(frozen=True)
class Rental:
    offers: tuple[Offer, ...]
    """By size. The first is to rent nothing."""
    choices: dict[str, float]
    """The megabytes that each site would rent if it chose for itself."""
    chosen_revenue: float
    """What the sites would then earn."""

    @property
    def best(self) -> Offer:
        return max(self.offers, key=lambda offer: offer.revenue)

    @property
    def uncached_revenue(self) -> float:
        return self.offers[0].revenue


def rent(
    world: World,
    workload: Workload,
    packages: Sequence[Package] | None = None,
    demand_share: float = 1.0,
) -> Rental:
    """Prices each package on the requests as observed, of which `demand_share` are made.

    As in the paper, a site serves only the requests that arrive at it. Its users pay
    `base_price + delay_price * (the fall in their mean delay)` for each megabyte.
    """
    if not 0 < demand_share < _LARGEST:
        raise InputError(f"the demand share is {demand_share}. Give a number above 0, as in 0.7.")
    offered = [Package(0, 0), *sorted(packages or _steps(world))]
    if not all(0 < size < inf and 0 <= price < _LARGEST for size, price in offered[1:]):
        raise InputError("a package needs a size above 0 and a rent from 0 up, as in 100=37.5.")
    items, prices = world.items, world.objective
    megabytes, rents = np.array(offered, float).T
    # By policy (min-delay, then mfu), package and site.
    income = np.zeros((2, len(offered), world.sites))
    seconds, requests = np.zeros(len(offered)), 0.0
    for site, item, count in _arrivals(world, workload):
        size, saving = items.size[item], count * delay_saved(items, prices, item)
        saved = np.array([_saved(saving, count, size, m * megabyte(items)) for m in megabytes]).T
        price = prices.base_price + prices.delay_price * saved / count.sum()
        income[:, :, site] += price * (demand_share * (count @ size) / megabyte(items))
        seconds += count @ miss_delay(items, prices, item) - saved[0]
        requests += count.sum()
    if not requests:
        raise InputError("no request arrives at any site, so nothing earns. Run edgeflock check.")
    revenue = income / workload.slots - rents[:, None]
    table = np.column_stack((megabytes, rents, seconds / requests, *revenue.sum(axis=2)))
    choices = megabytes[revenue[0].argmax(axis=0)].tolist()
    return Rental(
        tuple(Offer(*row) for row in table.tolist()),
        dict(zip(world.network.names, choices, strict=True)),
        float(revenue[0].max(axis=0).sum()),
    )


def _steps(world: World) -> list[Package]:
    """The scenario's packages, up to the first that holds the whole catalogue."""
    prices, catalogue = world.objective, world.items.size.sum() / megabyte(world.items)
    steps = max(ceil(min(catalogue / prices.package_size, MOST_STEPS)), 1)
    return [
        Package((step + 1) * prices.package_size, prices.first_rent + step * prices.further_rent)
        for step in range(steps)
    ]


def _arrivals(world: World, workload: Workload) -> Iterator[tuple[int, Ints, Floats]]:
    """For each slot and each site with requests in it: the site, the items and their counts."""
    arrival_site = world.homes()
    for slot in range(workload.slots):
        requests = workload.requests(slot)
        requests = requests.take(arrival_site[requests.zone] >= 0)
        counted = Demand.of(arrival_site[requests.zone], requests.item, requests.count)
        by_site = Rows.of(world.sites, counted.zone, counted.item, counted.count)
        for site in np.unique(counted.zone).tolist():
            yield site, by_site.columns(site), by_site.values(site)


def _saved(saving: Floats, count: Floats, size: Floats, capacity: float) -> tuple[float, float]:
    """The seconds that `min-delay` and `mfu` save."""
    best, most_used = knapsack(saving, size, capacity), most_first(count, size, capacity)
    return saving[best].sum(), saving[most_used].sum()
