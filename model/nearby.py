"""The sites nearest to one site, and what it costs each of them to serve each other's users.

A per-request cache that values its neighbours' requests needs a small, fixed table, whatever the
network's size. `nearby` picks the nearest sites that share users' reach with this one. For each
pair of a holder and an asker among them, it averages price and latency over the zones whose
requests arrive at the asker, and counts the origin's for a zone that the holder cannot reach.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows
from edgeflock.model.kernel import kernel
from edgeflock.model.world import World


class Nearby(NamedTuple):
    """A site and its nearest peers. The tables go by position in `sites`."""

    sites: Ints
    """In order, the site itself among them."""
    price: Floats
    """`[holder, asker]`: the price of a unit of size, on average over the asker's zones."""
    latency: Floats
    """`[holder, asker]`, likewise. Out of reach, price and latency are the origin's."""
    fetch_price: Floats
    """What a unit of size costs the site itself from each of them, when it fetches ahead."""


def nearby(world: World, site: int, most: int) -> Nearby:
    """`site` and the `most` nearest sites that can serve its users, or whose users it can serve."""
    arrival_site = world.homes()
    zones, distance = world.audience.columns(site), world.audience.values(site)
    reach = world.reach.take(zones[distance == 0])
    other = np.concatenate((arrival_site[zones], reach.column))
    # Among equals, two sites rank each other alike, so that most choices are mutual.
    apart = np.minimum((other - site) % world.sites, (site - other) % world.sites)
    other = other[np.lexsort((apart, np.concatenate((distance, reach.value))))]
    other = other[(other != site) & (other >= 0)]
    nearest = other[np.sort(np.unique(other, return_index=True)[1])[:most]]
    sites = np.sort(np.append(nearest, site))

    position = np.full(world.sites + 1, -1)
    position[sites] = np.arange(len(sites))
    origin = world.origin_price, float(world.objective.cloud_latency)
    supply = _supply_prices(world.suppliers, sites, position, origin[0])
    price, latency = _zone_means(world.reach, position[arrival_site], position, supply, *origin)
    return Nearby(sites, price, latency, supply[:, position[site]].copy())


@kernel
def _supply_prices(suppliers: Rows, sites: Ints, position: Ints, origin_price: float) -> Floats:
    price = np.full((len(sites), len(sites)), origin_price)
    for asker, site in enumerate(sites):
        for entry in range(suppliers.start[site], suppliers.start[site + 1]):
            if position[suppliers.column[entry]] >= 0:
                price[position[suppliers.column[entry]], asker] = suppliers.value[entry]
    return price


@kernel
def _zone_means(
    reach: Rows,
    asker_of: Ints,
    position: Ints,
    supply: Floats,
    origin_price: float,
    origin_latency: float,
) -> tuple[Floats, Floats]:
    zones = np.zeros(len(supply))
    for asker in asker_of:
        if asker >= 0:
            zones[asker] += 1
    price = np.full(supply.shape, origin_price)
    latency = np.full(supply.shape, origin_latency)
    for zone, asker in enumerate(asker_of):
        for entry in range(reach.start[zone], reach.start[zone + 1] if asker >= 0 else 0):
            holder, distance = position[reach.column[entry]], reach.value[entry]
            if holder >= 0:
                paid = supply[holder, asker] if distance > 0 else 0.0
                price[holder, asker] += (paid - origin_price) / zones[asker]
                latency[holder, asker] += (distance - origin_latency) / zones[asker]
    return price, latency
