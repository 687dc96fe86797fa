"""What a centralized policy is, and what it may see."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from edgeflock.agents.policy import Exchange, RequestPolicy
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome
from edgeflock.model.world import World
from edgeflock.protocol.message import Message

Send = Callable[[Iterable[int] | Ints, Message], None]


@dataclass(frozen=True)
class View:
    """The network in one slot, as the sites reported it to the coordinator."""

    world: World
    """As it was built, except that a site which has fallen silent has no capacity."""
    demand: Demand
    """This slot's requests: seen if `observed`, and else forecast."""
    held: Placement
    """What the sites hold from the slot before."""
    slot: int = 0
    observed: bool = True
    earned: Outcome = field(default_factory=Outcome)
    """How the requests of the slot before really fared."""
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    """A seeded stream of this slot's own."""
    notes: dict[str, float] = field(default_factory=dict)
    """Figures to put beside the slot's scores, such as `gap`. A run shows the largest of each."""
    silent: Ints = field(default_factory=ints)
    """The sites whose reports did not arrive."""


class CentralPolicy:
    """A centralized policy. It runs in the coordinator, and its attributes last between slots."""

    source: ClassVar[str] = ""
    """Where the algorithm comes from."""
    twin: ClassVar[str] = ""
    """The name of the decentralized policy that follows the same rule, if there is one."""

    def place(self, view: View) -> Placement | Mapping[int, Iterable[int]]:
        """What each site is to hold in this slot."""
        raise NotImplementedError(f"{type(self).__name__} needs a method place(self, view)")


class CoordinatorSide:
    """The coordinator's part of a per-request policy. Its attributes last between slots."""

    def exchange(self, world: World, send: Send) -> Exchange:
        """One slot's messages with the sites. It waits and reads as `SitePolicy.decide` does."""
        raise NotImplementedError


class CoordinatedCache(RequestPolicy):
    """A per-request cache whose sites exchange messages with the coordinator."""

    def coordinator_side(self) -> CoordinatorSide:
        raise NotImplementedError


def at_coordinator(policies: Iterable[object]) -> dict[int, CentralPolicy | CoordinatorSide]:
    """What the coordinator runs of `policies`, by position."""
    return {
        number: policy if isinstance(policy, CentralPolicy) else policy.coordinator_side()
        for number, policy in enumerate(policies)
        if isinstance(policy, CentralPolicy | CoordinatedCache)
    }
