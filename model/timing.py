"""How long things take in an emulation: the `[timing]` and `[control]` tables of a scenario.

All times are stated, in seconds. Nothing is measured, so that results repeat.
"""

import math
from dataclasses import dataclass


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
