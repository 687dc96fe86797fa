"""The `[objective]` table of a scenario: what a run is scored by, and at what prices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Objective:
    """Every policy reads its prices here, whichever objective scores the run."""

    name: str = "revenue"
    latency_limit: float = 2.0
    """A request served from this far or nearer is a hit."""
    gamma: float = 0.004
    """What a unit of benefit earns."""
    cloud_cost: float = 0.016
    """The price of fetching `size_unit` from the origin."""
    link_cost: float = 0.006
    """The price of moving `size_unit` over a link of cost 1."""
    cloud_latency: float = 20.0
    """The latency of a miss, and the distance to the coordinator."""
    size_unit: float = 1.0
    """The size that prices are per."""
