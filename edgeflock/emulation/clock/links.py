"""One-way links, and the path of least latency between any two sites.

Each direction of a link has its own bandwidth, so the clock numbers them apart. With L links and S
sites come first the L links from source to target, then the L back, then the S links from the
origin to each site, and last the S from each site up to the origin. The coordinator stands beside
the origin. Faults do not change these numbers.

No path is stored. A table gives the link that leaves each site toward each other one, so a path is
its first link and the site at which it ends.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.errors import InputError
from edgeflock.model.events import ORIGIN
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.kernel import inner_kernel, leaf_kernel
from edgeflock.model.network import Network
from edgeflock.model.pairs import pair
from edgeflock.model.timing import Timing
from edgeflock.model.world import World

NO_LINK = -1
MOST_SITES = 5000
"""The table of paths takes four bytes for each pair of sites."""
# Added to each link's latency, so that of equally quick paths the one with fewest links wins.
_HOP_PENALTY = 1e-12
_ROWS_AT_ONCE = 256


class Links(NamedTuple):
    """The one-way links, and the paths over those that work."""

    bandwidth: Floats
    seconds: Floats
    """To cross each link one way. It is infinite for one that is down."""
    leads_to: Ints
    """The site at each link's end. For a link up to the origin, the site at its start."""
    toward: NDArray[np.int32]
    """At [receiver, site], the link that leaves the site on the way there; or `NO_LINK`."""
    longest_path: int
    """In links, with one from the origin."""
    from_origin: int
    """The number of the link from the origin to site 0."""
    origin_seconds: float
    origin_bandwidth: float

    @classmethod
    def of(cls, whole: World, faults: ActiveFaults, timing: Timing) -> "Links":
        network, sites = whole.network, np.arange(whole.sites)
        if whole.sites > MOST_SITES:
            raise InputError(
                f"A run with [timing] or a ttl takes at most {MOST_SITES:,} sites, and this one "
                f"has {whole.sites:,}. Use fewer sites, or run it without the clock."
            )
        origin_seconds = whole.objective.cloud_latency * timing.latency_seconds
        seconds = np.where(faults.working, network.latency * timing.latency_seconds, np.inf)
        toward, most_links = _least_latency(network, np.flatnonzero(np.tile(faults.working, 2)))
        return cls(
            bandwidths(network, timing),
            np.concatenate((seconds, seconds, np.full(2 * whole.sites, origin_seconds))),
            np.concatenate((network.target, network.source, sites, sites)),
            toward,
            most_links + 1,
            2 * len(network.source),
            float(origin_seconds),
            float(timing.origin_bandwidth),
        )

    @property
    def to_origin(self) -> int:
        """The number of the link from site 0 up to the origin."""
        return self.from_origin + len(self.toward)

    def load(self, first_link: Ints, site: Ints, size: Floats) -> Floats:
        """The bytes on each link, when each `size` goes from its `first_link` to its `site`."""
        load = np.zeros(len(self.bandwidth))
        _add_along_paths(self, ints(first_link), ints(site), np.array(size, float), load)
        return load


def bandwidths(network: Network, timing: Timing) -> Floats:
    """The bytes a second of each one-way link."""
    given = np.full(len(network.source), np.inf) if network.bandwidth is None else network.bandwidth
    return np.concatenate((given, given, np.full(2 * network.sites, timing.origin_bandwidth)))


def ends(network: Network) -> tuple[Ints, Ints]:
    """Where each one-way link begins and ends: at a site, or at the `ORIGIN`."""
    sites, origin = np.arange(network.sites), np.full(network.sites, ORIGIN)
    return (
        np.concatenate((network.source, network.target, origin, sites)),
        np.concatenate((network.target, network.source, sites, origin)),
    )


def link_name(network: Network, link: int) -> str:
    start, end = (
        "the origin" if site[link] == ORIGIN else repr(network.names[site[link]])
        for site in ends(network)
    )
    return f"the link from {start} to {end}"


@inner_kernel
def next_link(links: Links, link: int, site: int) -> int:
    """What follows `link` on the path to `site`; `NO_LINK` at its end."""
    return int(links.toward[site, links.leads_to[link]])


@inner_kernel
def round_trip(links: Links, link: int, site: int) -> float:
    """The seconds there and back along the path from `link` to `site`."""
    one_way = 0.0
    while link != NO_LINK:
        one_way += links.seconds[link]
        link = next_link(links, link, site)
    return 2 * one_way


@leaf_kernel
def _add_along_paths(
    links: Links, first_link: Ints, site: Ints, size: Floats, load: Floats
) -> None:
    for path in range(len(site)):
        link = first_link[path]
        while link != NO_LINK:
            load[link] += size[path]
            link = next_link(links, link, site[path])


def _least_latency(network: Network, usable: Ints) -> tuple[NDArray[np.int32], int]:
    """`Links.toward` over the `usable` one-way links, and the most links on any path."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    start, end = (site[usable] for site in ends(network))
    latency = np.tile(network.latency, 2)[usable] + _HOP_PENALTY
    # Of parallel links, only the quickest is ever taken.
    by_latency = np.argsort(latency, kind="stable")
    pairs, first = np.unique(pair(start, end)[by_latency], return_index=True)
    kept, sites = by_latency[first], network.sites
    index = start[kept].astype(np.int32), end[kept].astype(np.int32)
    graph = csr_array((latency[kept], index), shape=(sites, sites))
    toward, most_links = np.full((sites, sites), NO_LINK, np.int32), 0
    for row in range(0, sites, _ROWS_AT_ONCE):
        receivers = np.arange(row, min(row + _ROWS_AT_ONCE, sites))
        # Links run both ways, so a site's predecessor from the receiver is its next site toward it.
        following = dijkstra(graph, indices=receivers, return_predecessors=True)[1]
        receiver, site = np.nonzero(following >= 0)
        link = pairs.searchsorted(pair(ints(site), ints(following[receiver, site])))
        toward[receivers[receiver], site] = usable[kept[link]]
        steps = 0
        while len(site):
            site, steps = following[receiver, site], steps + 1
            on_the_way = site != receivers[receiver]
            receiver, site = receiver[on_the_way], site[on_the_way]
        most_links = max(most_links, steps)
    return toward, most_links
