"""Consistent hashing: which site owns each item.

Each site is given many points on a ring of 63-bit numbers, in proportion to its capacity, at
positions that follow from its name alone. An item belongs to the site with the first point at or
after the hash of the item's name. Every site therefore finds the same owner without a message. The
points of sites that cannot be reached are left out, which spreads their items over the rest.
"""

from weakref import WeakKeyDictionary

import numpy as np

from edgeflock.model.arrays import Bools, Ints
from edgeflock.model.network import Network, name_hash

# The ring has this many points for a site of average capacity, or fewer in a very large network.
_POINTS_A_SITE, _LEAST_POINTS_A_SITE, _POINTS = 1024, 32, 1 << 19


class HashRing:
    """Sites own items in proportion to their capacity. When one is lost, only its items move."""

    def __init__(self, network: Network) -> None:
        each = max(min(_POINTS_A_SITE, _POINTS // network.sites), _LEAST_POINTS_A_SITE)
        capacity = np.minimum(network.capacity, 1e100)
        points = np.ceil(each * capacity / (capacity.mean() or 1)).astype(np.int64)
        site = np.repeat(np.arange(network.sites), points)
        nth = np.arange(len(site)) - (np.cumsum(points) - points)[site]
        seed = np.array([name_hash(name) for name in network.names], np.uint64)
        position = _mixed(seed[site] + nth.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        order = np.argsort(position, kind="stable")
        self._position, self._site = position[order], site[order]
        self._among: tuple[bytes, Ints, Ints] = b"", self._position, self._site

    def owners(self, item_hash: Ints, reachable: Bools) -> Ints:
        """For each item the next `reachable` site on the ring; -1 if none has any capacity."""
        among = self._among
        if among[0] != (key := reachable.tobytes()):
            kept = reachable[self._site]
            among = self._among = key, self._position[kept], self._site[kept]
        _, position, site = among
        if not len(site):
            return np.full(len(item_hash), -1)
        return site[position.searchsorted(item_hash) % len(site)]


_rings: WeakKeyDictionary[Network, HashRing] = WeakKeyDictionary()


def ring_of(network: Network) -> HashRing:
    """The sites of one process share a ring."""
    if network not in _rings:
        _rings[network] = HashRing(network)
    return _rings[network]


def _mixed(values: np.ndarray) -> Ints:
    """SplitMix64's output function, cut to the 63 bits of `name_hash`."""
    values = (values ^ values >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ values >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray((values ^ values >> np.uint64(31)) >> np.uint64(1), np.int64)
