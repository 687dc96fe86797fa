"""Everything that agents and the coordinator need in order to begin a run."""

from dataclasses import dataclass, field
from functools import cached_property

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.log import RequestLog
from edgeflock.agents.policy import RequestPolicy, SitePolicy
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.faults import Fault
from edgeflock.model.timing import ControlTime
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
    control: ControlTime | None = None
    """Without it, a placement takes effect as its slot begins."""

    @cached_property
    def by_request(self) -> list[bool]:
        """For each channel, whether its caches change as requests pass."""
        return [
            isinstance(policy, RequestPolicy) or getattr(policy, "keep_misses", False) is True
            for policy in self.policies.values()
        ]

    @cached_property
    def fetches_ahead(self) -> list[bool]:
        """For each channel, whether a change at a slot's start is a prefetch, not a placement."""
        return [isinstance(policy, RequestPolicy) for policy in self.policies.values()]

    @property
    def needs_users(self) -> bool:
        """Whether agents must see who made each request: to admit users, or for their logs."""
        return self.authenticate or self.uses_demand

    @property
    def uses_demand(self) -> bool:
        """Whether any policy reads the demand, as every centralized one does."""
        policies = self.policies.values()
        return any(isinstance(each, CentralPolicy) or each.uses_demand for each in policies)
