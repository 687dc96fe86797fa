"""What a site learns of its links from its own transfers, and how far it lets its misses go.

A *pace* is the seconds that a byte took to arrive, once it flowed. `Pace` keeps one for the origin,
and one for the peers at each number of links away. All are a slot old when they are used.

A miss goes to the nearest holder, which is no gain if the links to it are slower than the origin's,
or full. So the site weighs a typical item from each peer against one from the origin, and looks
no further than the first peer that costs more. Each side is charged for the transfers that it holds
up. A peer's byte counts again on each further link, for the share of the time that links are busy.
The origin's counts by how far that link is already slowed, which is its marginal cost under fair
sharing. A route that goes unused drifts back to its idle pace, and so is tried again.
"""

import math

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache.constants import MOST_LINKS, TRANSFERS_KEPT
from edgeflock.agents.policies.flock_cache.costs import (
    FROM_ORIGIN,
    FROM_PEERS,
    ORIGIN_ROW,
    PER_BYTE,
    PER_REQUEST,
    idle_pace,
    links_crossed,
    round_trip,
    untimed_costs,
)
from edgeflock.model.arrays import SLACK, Floats, Ints, floats, ints
from edgeflock.model.events import ORIGIN
from edgeflock.model.nearby import Nearby
from edgeflock.model.timing import Fetches


class Pace:
    """One site's recent transfers, by the links that they crossed. The origin's come first."""

    def __init__(self) -> None:
        self._seconds, self._bytes = np.zeros((2, 1 + MOST_LINKS))
        self._transfers = 0.0

    def learn(self, fetched: Fetches, around: Neighbourhood, near: Nearby) -> None:
        latency = np.full(around.network.sites + 1, float(around.objective.cloud_latency))
        latency[near.sites] = near.latency[:, near.sites.searchsorted(around.site)]
        latency = latency[fetched.source]
        # A peer outside the group is left out, since its round trip is not known.
        known = (fetched.source == ORIGIN) | np.isin(fetched.source, near.sites)
        flowing = fetched.seconds - fetched.transfers * latency * round_trip(around)
        route = np.where(fetched.source == ORIGIN, FROM_ORIGIN, _route(around, latency))
        for recent, new in (self._seconds, flowing), (self._bytes, fetched.size):
            recent[:] = recent * TRANSFERS_KEPT + np.bincount(route, new * known, len(recent))
        self._transfers = self._transfers * TRANSFERS_KEPT + float(fetched.transfers[known].sum())

    def seconds_a_byte(self, around: Neighbourhood) -> Floats:
        """From the origin, and from all peers together. Before any transfer, that of idle links."""
        seconds, size = (
            np.add.reduceat(recent, [FROM_ORIGIN, FROM_PEERS])
            for recent in (self._seconds, self._bytes)
        )
        return floats(
            np.divide(np.maximum(seconds, 0), size, out=idle_pace(around), where=size > 0)
        )

    def lookup_limit(self, around: Neighbourhood, near: Nearby) -> float:
        """Just short of the latency of the nearest peer that costs more than the origin."""
        time_price, me = around.objective.response_price, near.sites.searchsorted(around.site)
        if not (time_price and self._transfers > SLACK and self._bytes.any()):
            return math.inf
        size = self._bytes.sum() / self._transfers
        # Each route counts as having had one more typical transfer, on idle links.
        idle = idle_pace(around).repeat([1, MOST_LINKS])
        pace = np.maximum((self._seconds + size * idle) / (self._bytes + size), idle)
        # A fairly shared link that is busy for this share of the time has that pace.
        busy = 1 - np.divide(idle, pace, out=np.ones(len(pace)), where=idle > 0)

        latency = np.append(near.latency[:, me], around.objective.cloud_latency)
        route = _route(around, latency)
        further_links = np.maximum(links_crossed(around, latency) - 1, 0)
        # A site measures few transfers on each route, so it goes by its origin link's load too.
        load = np.maximum(busy[route], busy[FROM_ORIGIN])
        byte_seconds = pace[route] * (1 + further_links * load)
        byte_seconds[ORIGIN_ROW] = pace[FROM_ORIGIN] / (1 - busy[FROM_ORIGIN])
        prices = untimed_costs(around, near).serving[:, :, me]
        cost = prices[PER_BYTE] * size + prices[PER_REQUEST]
        cost += time_price * (byte_seconds * size + latency * round_trip(around))
        dearer = latency[(cost > cost[ORIGIN_ROW]) & (latency < latency[ORIGIN_ROW])]
        # The latencies are means over zones, and so are off by their rounding.
        return max(float(dearer.min(initial=math.inf)) - SLACK, 0.0)


def _route(around: Neighbourhood, latency: Floats) -> Ints:
    return ints(np.clip(np.rint(links_crossed(around, latency)), FROM_PEERS, MOST_LINKS))
