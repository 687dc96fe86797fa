"""Everything that agents and the coordinator need in order to begin a run."""

from dataclasses import dataclass, field

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.log import RequestLog
from edgeflock.agents.policy import SitePolicy
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.faults import Fault
from edgeflock.model.world import World

Policy = CentralPolicy | SitePolicy


@dataclass(frozen=True)
class Plan:
    """The policies, forecaster and log here are prototypes: each node takes its own copy."""

    world: World
    policies: dict[str, Policy]
    """By label. A policy's position is its channel."""
    forecaster: Forecaster | None = None
    """Without one, policies see each slot's own requests."""
    seed: int = 0
    authenticate: bool = True
    faults: tuple[Fault, ...] = ()
    log: RequestLog = field(default_factory=RequestLog)
    warmup: int = 0
    """The first slots, which are played but left out of the totals. No policy is shown it."""
