"""Records what control time is worked out from: each round's messages and cache changes."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from edgeflock.agents.agent import Agent
from edgeflock.model.arrays import Ints
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.routes import routes_of
from edgeflock.model.timing import ControlTime
from edgeflock.protocol.envelope import COORDINATOR, Inbox, Outgoing
from edgeflock.runtime.router import MessageRouter


@dataclass
class ControlLog:
    """One channel's slot on one host."""

    handled: list[tuple[int, Ints, int]] = field(default_factory=list)
    """A round, the addresses that sent or were sent a message in it, and its bytes."""
    furthest: dict[int, float] = field(default_factory=dict)
    """For each round, the longest latency that a message had to travel."""
    changed: dict[int, int] = field(default_factory=dict)
    """For each site whose cache changed, the last round in which it did."""


class LoggingRouter(MessageRouter):
    """A router that also keeps a `ControlLog` for each channel."""

    def __init__(
        self, owner: Ints, faults: ActiveFaults, slot: int, seed: int, control: ControlTime
    ) -> None:
        super().__init__(owner, faults, slot, seed)
        self.logs: defaultdict[int, ControlLog] = defaultdict(ControlLog)
        self._control = control

    def send(self, sender: int, outgoing: Outgoing, round: int) -> None:
        channel, receivers, _ = outgoing
        before = self.traffic[channel].message_bytes
        super().send(sender, outgoing, round)
        if not len(receivers):
            return
        size = (self.traffic[channel].message_bytes - before) // len(receivers)
        reached, log = receivers[self._distance(sender, receivers) >= 0], self.logs[channel]
        log.handled.append((round, np.append(np.full(len(receivers), sender), reached), size))
        sites = reached[reached != COORDINATOR] if sender != COORDINATOR else reached[:0]
        latency = self._control.coordinator_latency if len(sites) < len(reached) else 0.0
        if len(sites):
            paths = routes_of(self._faults.world.network).latency
            latency = max(latency, float(paths.between(np.full(len(sites), sender), sites).max()))
        log.furthest[round] = max(latency, log.furthest.get(round, 0.0))


@dataclass(frozen=True)
class LoggedAgent:
    """An agent in a slot's rounds, whose cache changes are noted in the router's logs."""

    site: int
    agent: Agent
    channels: list[int]
    router: LoggingRouter

    @property
    def awake(self) -> bool:
        return self.agent.awake

    def tick(self, round: int, inbox: Inbox) -> list[Outgoing]:
        before = [self.agent.held(channel) for channel in self.channels]
        outgoing = self.agent.tick(round, inbox)
        for channel, held in zip(self.channels, before, strict=True):
            if not np.array_equal(held, self.agent.held(channel)):
                self.router.logs[channel].changed[self.site] = round
        return outgoing
