"""Records what control time is worked out from: each round's messages and cache changes."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgeflock.agents.agent import Agent
from edgeflock.model.arrays import Ints
from edgeflock.model.faults import ActiveFaults
from edgeflock.protocol.envelope import Inbox, Outgoing
from edgeflock.runtime.router import MessageRouter


class Sent(NamedTuple):
    round: int
    sender: int
    receivers: Ints
    size: int
    """The bytes of each receiver's copy."""


@dataclass
class ControlLog:
    """One channel's slot on one host."""

    sent: list[Sent] = field(default_factory=list)
    changed: dict[int, int] = field(default_factory=dict)
    """For each site whose cache changed, the last round in which it did."""
    last_heard: dict[int, int] = field(default_factory=dict)
    """For each site that got a message, the last round in which it did."""


class LoggingRouter(MessageRouter):
    """A router that also keeps a `ControlLog` for each channel."""

    def __init__(self, owner: Ints, faults: ActiveFaults, slot: int, seed: int) -> None:
        super().__init__(owner, faults, slot, seed)
        self.logs: defaultdict[int, ControlLog] = defaultdict(ControlLog)

    def send(self, sender: int, outgoing: Outgoing, round: int) -> None:
        channel, receivers, _ = outgoing
        before = self.traffic[channel].message_bytes
        super().send(sender, outgoing, round)
        if len(receivers):
            size = (self.traffic[channel].message_bytes - before) // len(receivers)
            self.logs[channel].sent.append(Sent(round, sender, receivers.copy(), size))


@dataclass(frozen=True)
class LoggedAgent:
    """An agent in a slot's rounds, whose mail and cache changes are noted in the router's logs."""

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
            log = self.router.logs[channel]
            if not np.array_equal(held, self.agent.held(channel)):
                log.changed[self.site] = round
            if inbox.get(channel):
                log.last_heard[self.site] = round
        return outgoing
