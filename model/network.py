"""Sites, the links between them, and the items that they may hold."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints, Rows


def name_hash(name: str) -> int:
    """A 63-bit hash of an item's or a site's name, the same in every process and release."""
    digest = blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


@dataclass(frozen=True, eq=False)
class Network:
    """The sites and the links between them. Sites are numbered from 0, and links run both ways."""

    names: tuple[str, ...]
    capacity: Floats
    source: Ints
    target: Ints
    latency: Floats
    cost: Floats
    position: Floats | None = None
    """Latitude and longitude, a row for each site; NaN where unknown."""
    host: tuple[str, ...] | None = None
    """The label of the machine that each site is pinned to; empty where any will do."""
    bandwidth: Floats | None = None
    """Bytes a second that each link carries in each direction; infinite or None for no limit."""

    @property
    def sites(self) -> int:
        return len(self.names)

    @cached_property
    def adjacent(self) -> Rows:
        """For each site, the sites that its links lead to, with each link's latency."""
        return self.graph(self.latency)

    def graph(self, weight: Floats) -> Rows:
        """For each site, the sites that its links lead to, with each link's `weight`."""
        near = np.concatenate((self.source, self.target))
        far = np.concatenate((self.target, self.source))
        return Rows.of(self.sites, near, far, np.tile(weight, 2))

    def with_links(self, keep: Bools) -> "Network":
        return replace(
            self,
            source=self.source[keep],
            target=self.target[keep],
            latency=self.latency[keep],
            cost=self.cost[keep],
            bandwidth=None if self.bandwidth is None else self.bandwidth[keep],
        )


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The items that can be cached, numbered from 0 in file order."""

    names: tuple[str, ...]
    size: Floats
    latency_limit: Floats
    """Each item's own limit, or else the objective's."""
    edge_time: Floats
    """Seconds of pre-processing at a site. Only the `delay` objective counts it."""
    cloud_time: Floats
    """Seconds of pre-processing at the origin."""
    in_bytes: bool = False
    """Whether sizes are bytes, or plain numbers."""
    ttl: Floats | None = None
    """Seconds for which a copy from the origin stays fresh; infinite or None for ever."""

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def name_hash(self) -> Ints:
        return np.fromiter(map(name_hash, self.names), np.int64, len(self.names))

    @cached_property
    def widest_limit(self) -> float:
        return float(self.latency_limit.max(initial=0))
