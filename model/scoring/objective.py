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

    # traffic
    latency_price: float = 0.0
    """The price of one request's waiting for one unit of latency."""

    # system-cost
    storage_cost: float = 0.04
    """The price of holding `size_unit` at a site for one slot."""
    miss_cost: float = 0.01
    """The penalty for a request that is not served at the edge."""
    latency_bound: float = 0.8
    """What the mean distance of a slot's hits may be, on average over the slots."""

    # delay
    user_bandwidth: float = 5.0
    """Megabits a second from a site to a user. Plain sizes count as megabytes."""
    cloud_bandwidth: float = 500.0
    """Megabits a second from the origin to a site."""

    # edgeflock rent
    base_price: float = 0.01
    """What users pay for a megabyte when nothing is cached."""
    delay_price: float = 0.05
    """What they pay on top of that for each second by which the mean delay falls."""
    package_size: float = 50.0
    """The megabytes of the smallest storage package, and the step from each to the next."""
    first_rent: float = 30.0
    """What the smallest package costs a site for one slot."""
    further_rent: float = 7.5
    """What each further step costs."""

    # traffic
    response_price: float = 0.0
    """The price of one request's waiting for one second. It needs `[timing]`."""
    message_price: float = 0.0
    """The price of sending `size_unit` bytes of policies' messages."""
