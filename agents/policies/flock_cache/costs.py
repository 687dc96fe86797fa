"""What it costs each site of a group to get an item from each other one, or from the origin.

The score of a transfer has a part for each byte and a part for each request. Without a clock those
are the price of traffic and that of latency. With one, a price on response time adds to both: the
round trip for each request, and for each byte the time that it takes to arrive.

That time depends on the links' load. Each site measures it, in `congestion.py`, from the origin
and from its peers, and reports both. A byte holds up other transfers on every link that it
crosses, so its time counts once for each. A fetch ahead pays that too, though no user waits for it.

In a copy's worth, costs that grow faster with the load, as a queue's do, or that let a slow peer
count as worse than the origin, do harm. Sites learn of the load a slot late, and then all overreact
at once. Such costs serve only to limit look-ups.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache.constants import BACKGROUND_SHARE, QUEUED_WAIT
from edgeflock.model.arrays import Floats, Ints, floats
from edgeflock.model.nearby import Nearby

PER_BYTE, PER_REQUEST = 0, 1
ORIGIN_ROW = -1
"""The origin comes after the sites."""
FROM_ORIGIN, FROM_PEERS = 0, 1


class Costs(NamedTuple):
    """One site's view. Sites go by their position in its group."""

    serving: Floats
    """`[part, source, asker]`."""
    fetching: Floats
    """`[source]`: what a byte costs this site, when it fetches ahead."""
    fetch_budget: float
    """The most bytes that it may fetch ahead in a slot."""
    origin_seconds: Floats
    """`[part]`: how long its fetch from the origin takes."""
    queued_cost: float
    """What a request that joins a fetch under way costs, as a share of the fetch."""


def has_clock(around: Neighbourhood) -> bool:
    """Whether transfers take time."""
    return around.timing is not None and not around.timing.expiry_only


def idle_pace(around: Neighbourhood) -> Floats:
    """The seconds that a byte takes by each route, alone on a typical link."""
    if around.timing is None:
        return np.zeros(2)
    links = around.network.bandwidth
    typical = np.median(links) if links is not None and len(links) else math.inf
    return 1 / floats([around.timing.origin_bandwidth, typical])


def untimed_costs(around: Neighbourhood, near: Nearby) -> Costs:
    """The prices of traffic and of latency alone."""
    objective, origin_price = around.objective, around.origin_price
    price = np.vstack((near.price, np.full(len(near.sites), origin_price)))
    priced = origin_price or (objective.response_price and has_clock(around))
    # Where nothing has a price, latency is what is left to aim at.
    latency_price = objective.latency_price or float(not priced)
    serving = np.stack((price, _latencies(around, near) * latency_price))
    return Costs(serving, np.append(near.fetch_price, origin_price), math.inf, np.zeros(2), 0.0)


def costs_of(around: Neighbourhood, near: Nearby, pace: Floats | None = None) -> Costs:
    """`pace` is `[site, route]`, as the group has reported it, or else that of idle links."""
    untimed = untimed_costs(around, near)
    if around.timing is None or not has_clock(around):
        return untimed
    objective, sites, me = around.objective, len(near.sites), near.sites.searchsorted(around.site)
    serving, fetching, time_price = untimed.serving, untimed.fetching, objective.response_price
    latency = _latencies(around, near)
    pace = np.maximum(np.zeros((sites, 2)) if pace is None else pace, idle_pace(around))
    from_origin = np.broadcast_to(pace[:, FROM_ORIGIN], latency.shape)
    from_peer = pace[:, FROM_PEERS] * links_crossed(around, latency)
    byte_seconds = np.where(latency < objective.cloud_latency, from_peer, from_origin)
    serving += time_price * np.stack((byte_seconds, latency * round_trip(around)))
    # A fetch ahead comes from a peer only if that has a lower price than the origin.
    supplies = fetching < around.origin_price
    fetching += time_price * np.where(supplies, byte_seconds[:, me], from_origin[:, me])
    slowest = pace[me].max()
    budget = BACKGROUND_SHARE * around.timing.slot_seconds / slowest if slowest else math.inf
    origin_seconds = floats([pace[me, FROM_ORIGIN], objective.cloud_latency * round_trip(around)])
    return Costs(
        serving, fetching, float(budget), origin_seconds, QUEUED_WAIT if time_price else 0.0
    )


def peers_to_tell(around: Neighbourhood, near: Nearby, peer_pace: float, size: int) -> Ints:
    """The nearest peers that a report of `size` bytes can reach without crowding out users."""
    assert around.timing is not None
    latency = near.latency[near.sites.searchsorted(around.site)]
    nearest = np.argsort(latency, kind="stable")
    seconds = np.cumsum(size * peer_pace * links_crossed(around, latency[nearest]))
    told = near.sites[nearest[seconds <= BACKGROUND_SHARE * around.timing.slot_seconds]]
    return np.sort(told[told != around.site])


def _latencies(around: Neighbourhood, near: Nearby) -> Floats:
    """`[source, asker]`."""
    return np.vstack((near.latency, np.full(len(near.sites), around.objective.cloud_latency)))


def links_crossed(around: Neighbourhood, latency: Floats) -> Floats:
    """Roughly: how many typical links make up each latency."""
    links = around.network.latency
    typical = np.median(links) if len(links) else 0.0
    return latency / typical if typical else np.sign(latency)


def round_trip(around: Neighbourhood) -> float:
    """The seconds there and back over a unit of latency."""
    return 2 * around.timing.latency_seconds if around.timing else 0.0
