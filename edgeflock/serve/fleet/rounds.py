"""Slots by the clock, and a policy's rounds of messages over the peers' links.

A slot's number is Unix time divided by its length. A site that hears a peer begin a later slot
joins it, and keeps to that peer's pace, so sites whose clocks differ still plan together.

There is no leader. After each round a site sends every other its messages for it, perhaps none, and
goes on when each of them has ended that round too. One that misses the deadline is not waited for
again in that slot, and what it sends is read in the round after it arrives, as under the
emulation's `message-delay`. All stop after a round in which none was busy.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from edgeflock.agents.task import describe
from edgeflock.model.network import name_hash
from edgeflock.protocol.envelope import COORDINATOR, Envelope, Inbox
from edgeflock.protocol.message import Bounds, Refused, decode_by_name, encode_by_name
from edgeflock.runtime.rounds import MAX_ROUNDS, Node
from edgeflock.serve.fleet import wire
from edgeflock.serve.fleet.links import Fleet, Peer
from edgeflock.serve.fleet.wire import Round

ROUND_SECONDS = 5.0
"""How long a site is waited for in one round, or a slot's length if that is more."""
COORDINATOR_SECONDS = 120.0
"""The longest wait. The coordinator always gets it, since it may be solving for all sites."""
# A peer that waits for this site is at most one round ahead of it.
_FRAMES_KEPT = 8
_HASHES = 1 << 63


class SlotClock:
    """Turns the wall clock into slot numbers, and back."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._lead = 0.0
        """How far the fastest clock that it has met is ahead of this machine's."""

    def slot(self, now: float) -> int:
        return int((now + self._lead) // self.seconds)

    def until(self, slot: int) -> float:
        return slot * self.seconds - self._lead - time.time()

    def reach(self, slot: int) -> None:
        """The slot has begun, whatever this machine's clock says."""
        self._lead += max(self.until(slot), 0)


@dataclass(frozen=True)
class Roster:
    """Who plans together in a slot, and the numbers by which their policies know each other."""

    names: Sequence[str]
    """The sites, by number."""
    own: str
    """This node's name."""
    coordinator: str | None
    generation: int = 0
    """Of the items' numbers. It is 0 where items go by their hashes."""

    @cached_property
    def digest(self) -> int:
        return name_hash("\n".join(self.names))

    @cached_property
    def addresses(self) -> dict[str, int]:
        sites = {name: number for number, name in enumerate(self.names)}
        return sites if self.coordinator is None else sites | {self.coordinator: COORDINATOR}


class RoundOutput(NamedTuple):
    """What came of one round at one node."""

    messages: dict[int, list[tuple[int, bytes]]]
    """By the receiver's address: each message with its channel."""
    busy: bool
    refused: int
    failure: str | None


def play_round(
    node: Node, round: int, arrived: Sequence[tuple[str, Round]], roster: Roster, items: int
) -> RoundOutput:
    """Gives the node its messages and takes those that it sends. It does no I/O.

    Sites that see different peers number them differently. Between such sites only the messages
    that name no site or zone get through.
    """
    inbox: Inbox = defaultdict(list)
    refused, sites = 0, len(roster.names)
    items = items if roster.generation else _HASHES
    for name, frame in sorted(arrived, key=lambda each: roster.addresses[each[0]]):
        sender, agreed = roster.addresses[name], frame.roster == roster.digest
        central = roster.coordinator in (name, roster.own)
        if frame.generation != roster.generation or (central and not agreed):
            refused += len(frame.messages)
            continue
        bounds = Bounds(sites, sites, items) if agreed else Bounds(0, 0, items)
        for channel, data in frame.messages:
            try:
                inbox[channel].append(Envelope(sender, decode_by_name(data, bounds)))
            except Refused:
                refused += 1
    messages, failure = defaultdict(list), None
    for channel, receivers, message in node.tick(round, inbox) if node.awake or inbox else ():
        try:
            data = encode_by_name(message)
        except Exception as error:
            failure = f"it cannot send a message: {describe(error)}"
            continue
        for receiver in receivers.tolist():
            messages[receiver].append((channel, data))
    return RoundOutput(messages, node.awake or bool(messages), refused, failure)


class RoundExchange:
    """Says when a slot begins, and carries each round's messages."""

    def __init__(self, fleet: Fleet, slot_seconds: float) -> None:
        self.clock = SlotClock(slot_seconds)
        self.slot = -1
        """The latest that has begun here."""
        self.running = False
        self.punctual: list[str] = []
        """The peers that have ended every round of this slot in time."""
        self._fleet = fleet
        self._called = -1
        self._others: list[str] = []
        self._frames: defaultdict[str, deque[Round]] = defaultdict(
            lambda: deque(maxlen=_FRAMES_KEPT)
        )
        self._theirs: dict[str, tuple[int, int]] = {}
        """The last slot and round that each peer has ended."""
        self._told: dict[str, tuple[int, int]] = {}
        """The last that each has been told this site ended."""
        self._news = asyncio.Event()
        fleet.on(Round, self._receive)
        fleet.on_change.append(self._news.set)

    def call(self, slot: int) -> None:
        """Has this slot begin now, unless it has already."""
        self._called = max(self._called, slot)
        self._news.set()

    async def next_slot(self) -> int:
        """Waits for the next slot. Those that passed during planning are skipped."""
        self.clock.reach(self.slot)
        due = max(self.clock.slot(time.time()), self.slot) + 1
        await self._wait(lambda: self._called > self.slot, self.clock.until(due))
        self.slot, self.running = self._called if self._called > self.slot else due, True
        self.clock.reach(self.slot)
        return self.slot

    def begin(self, roster: Roster) -> None:
        self._others = [name for name in roster.addresses if self._plans_with_us(name)]
        self.punctual = self._others

    async def exchange(
        self, round: int, output: RoundOutput, roster: Roster, items: int
    ) -> list[tuple[str, Round]] | None:
        """Sends this site's round, and gives what has come for the next. None if all are done."""
        at, arrived = (self.slot, round), []
        for name in (self._fleet.name, *self._others):
            frame = Round(
                slot=self.slot,
                round=round,
                busy=output.busy,
                messages=output.messages.get(roster.addresses[name], []),
                roster=roster.digest,
                generation=roster.generation,
                items=items,
            )
            if name == self._fleet.name:
                arrived.append((name, frame))
            else:
                self._tell(name, frame)

        def awaited() -> list[str]:
            behind = (name for name in self.punctual if self._theirs.get(name, (-1, 0)) < at)
            return [name for name in behind if self._plans_with_us(name)]

        seconds = min(max(ROUND_SECONDS, self.clock.seconds), COORDINATOR_SECONDS)
        await self._wait(lambda: not awaited(), seconds)
        await self._wait(lambda: roster.coordinator not in awaited(), COORDINATOR_SECONDS - seconds)
        self.punctual = [name for name in self.punctual if self._theirs.get(name, (-1, 0)) >= at]
        for name, frames in self._frames.items():
            while frames and (frames[0].slot, frames[0].round) <= at:
                frame = frames.popleft()
                if (frame.slot, frame.round) < at and frame.messages:
                    self._fleet.ignored["late"] += len(frame.messages)
                if frame.slot == self.slot and name in roster.addresses:
                    arrived.append((name, frame))
        return arrived if any(frame.busy for _, frame in arrived) else None

    def end(self) -> None:
        self.running = False
        for name in self._theirs.keys() - self._fleet.peers.keys():
            for known in (self._theirs, self._told, self._frames):
                known.pop(name, None)
        for name in self._theirs:
            self._release(name)

    def _plans_with_us(self, name: str) -> bool:
        peer, fleet = self._fleet.peers.get(name), self._fleet
        same = peer is not None and peer.status.policy == fleet.status.policy != ""
        return same and fleet.hears_us(name)

    def _receive(self, peer: Peer, frame: Round) -> None:
        if not self._plans_with_us(peer.name):
            return
        self._theirs[peer.name] = frame.slot, frame.round
        if frame.round < MAX_ROUNDS:
            self._frames[peer.name].append(frame)
            self.call(frame.slot)
            self._release(peer.name)
        self._news.set()

    def _release(self, name: str) -> None:
        """Tells a peer that waits in a slot which is over here to wait no longer."""
        slot, round = theirs = self._theirs[name]
        over = slot < self.slot or (slot == self.slot and not self.running)
        if over and round < MAX_ROUNDS and self._told.get(name, (-1, 0)) < theirs:
            self._tell(name, Round(slot=slot, round=MAX_ROUNDS))

    def _tell(self, name: str, frame: Round) -> None:
        self._told[name] = frame.slot, frame.round
        if sum(len(data) for _, data in frame.messages) > wire.MAX_BYTES - (1 << 20):
            self._fleet.ignored["too-large"] += len(frame.messages)
            frame = frame.model_copy(update={"messages": []})
        self._fleet.send(name, frame)

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> None:
        if condition():
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._news.clear()
                    await self._news.wait()
