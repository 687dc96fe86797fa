"""How long things take in an emulation: the `[timing]` and `[control]` tables of a scenario.

All times are stated, in seconds. Nothing is measured, so that results repeat.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.pairs import first_of, pair, second_of

# The user's hello brings an offer, and its signature a token.
_HANDSHAKE_ROUND_TRIPS = 2


@dataclass(frozen=True)
class Timing:
    """The emulation's clock. Links have their bandwidths, and items their lifetimes."""

    slot_seconds: float
    latency_seconds: float = 0.0
    """The one-way time of a unit of latency."""
    origin_bandwidth: float = math.inf
    """Bytes a second from the origin to each site."""
    expiry_only: bool = False
    """The scenario has a `ttl` and no `[timing]`: copies expire, and transfers take no time."""
    access_latency: float = 1.0
    """From a user to its site. Only the handshake of a handover is charged for it."""

    @property
    def handshake_seconds(self) -> float:
        return _HANDSHAKE_ROUND_TRIPS * 2 * self.access_latency * self.latency_seconds


@dataclass(frozen=True)
class ControlTime:
    """What deciding takes, besides the time that messages spend on links."""

    slot_seconds: float
    latency_seconds: float
    """For a message to travel one unit of latency."""
    message_seconds: float
    """For a node to send or take in a message."""
    kilobyte_seconds: float
    """For a node to work out, or decide on, each 1,000 bytes that it sends or takes in."""
    coordinator_latency: float
    """From any site to the coordinator, in units of latency."""


@dataclass(frozen=True, eq=False)
class Fetches:
    """What the transfers that ended in a slot took, added up by site and source, in that order."""

    site: Ints
    source: Ints
    """Another site, or -1 for the origin."""
    transfers: Ints
    size: Floats
    """Their bytes."""
    seconds: Floats
    """From each one's request to its last byte, summed."""

    @classmethod
    def of(
        cls,
        site: ArrayLike = (),
        source: ArrayLike = (),
        size: ArrayLike = (),
        seconds: ArrayLike = (),
    ) -> Self:
        """From an entry for each transfer."""
        pairs, entry = np.unique(pair(ints(site), ints(source) + 1), return_inverse=True)
        totals = (floats(np.bincount(entry, floats(of), len(pairs))) for of in (size, seconds))
        return cls(first_of(pairs), second_of(pairs) - 1, ints(np.bincount(entry)), *totals)

    def at(self, sites: Ints) -> "Fetches":
        """The entries of these sites."""
        kept = np.isin(self.site, sites)
        return Fetches(*(column[kept] for column in vars(self).values()))
