"""The emulated network of one host: it encodes, counts, loses, delays and sorts messages.

`send` encodes a message once, counts it for each receiver, and drops the receivers that no path
leads to or that a fault strikes. It is stamped with the round in which it is due, its sender, its
channel and a serial number, and joins the batch for each receiver's host, even if that is this one.
`deliver` files a batch's messages under that stamp, so a repeat overwrites itself. `inboxes`
decodes those that are due, in the order of their stamps. What an agent reads therefore does not
depend on the order in which batches arrived.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import msgpack
import numpy as np

from edgeflock.model.arrays import Ints, ints, random_stream
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.paths import HopCounter
from edgeflock.protocol.envelope import COORDINATOR, Envelope, Inbox, Outgoing
from edgeflock.protocol.message import Bounds, Refused, decode, encode


@dataclass
class Traffic:
    """Counted once for each sender and receiver, whether or not the message arrived."""

    messages: int = 0
    message_bytes: int = 0
    message_hops: float = 0.0
    refused: int = 0


class MessageRouter:
    """Routes one slot's messages. `owner` has each address's host, the coordinator's last."""

    def __init__(self, owner: Ints, faults: ActiveFaults, slot: int, seed: int) -> None:
        self.traffic: defaultdict[int, Traffic] = defaultdict(Traffic)
        self._owner: list[int] = owner.tolist()
        self._links = HopCounter(faults.world.network.adjacent)
        self._faults = faults
        self._slot = slot
        self._seed = seed
        world = faults.world
        self._bounds = Bounds(world.sites, world.zones, len(world.items))
        self._noise = [fault for fault in faults.faults if fault.kind.startswith("message-")]
        self._sent: Counter[tuple[int, int]] = Counter()
        self._batches: defaultdict[int, list[object]] = defaultdict(list)
        self._waiting: defaultdict[int, dict[tuple[int, int, int], tuple[list[int], bytes]]]
        self._waiting = defaultdict(dict)

    def send(self, sender: int, outgoing: Outgoing, round: int) -> None:
        channel, _, message = outgoing
        # Most messages have a few receivers, and for so few, lists are quicker than arrays.
        receivers = outgoing.receivers.tolist()
        if not receivers:
            return
        if min(receivers) < COORDINATOR or max(receivers) >= self._bounds.sites:
            raise ValueError(f"sites are numbered from 0 to {self._bounds.sites - 1}")
        data = encode(message)
        number = self._sent[sender, channel]
        self._sent[sender, channel] += 1

        traffic = self.traffic[channel]
        traffic.messages += len(receivers)
        traffic.message_bytes += len(receivers) * len(data)
        distance = self._distance(sender, outgoing.receivers).tolist()
        if min(distance) < 0:
            receivers = [each for each, far in zip(receivers, distance, strict=True) if far >= 0]
            distance = [far for far in distance if far >= 0]
        traffic.message_hops += sum(distance)

        owner = self._owner
        for delay, these in self._receivers_by_delay(sender, number, receivers):
            by_host = defaultdict(list)
            for receiver in these:
                by_host[owner[receiver]].append(receiver)
            for host, addresses in by_host.items():
                self._batches[host].append(
                    [round + delay, sender, channel, number, addresses, data]
                )

    def batches(self) -> dict[int, bytes]:
        """What has been sent since the last call, in one batch for each host."""
        packed = {host: msgpack.packb([self._slot, sent]) for host, sent in self._batches.items()}
        self._batches.clear()
        return packed

    def deliver(self, batch: bytes) -> None:
        """Batches may come in any order, and more than once."""
        slot, envelopes = msgpack.unpackb(batch)
        if slot == self._slot:
            for due, sender, channel, number, addresses, data in envelopes:
                self._waiting[due][sender, channel, number] = addresses, data

    def inboxes(self, round: int) -> dict[int, Inbox]:
        """The envelopes that are due in `round`, by address."""
        due = self._waiting.pop(round, {})
        for passed in [earlier for earlier in self._waiting if earlier < round]:
            del self._waiting[passed]
        inboxes: dict[int, Inbox] = defaultdict(lambda: defaultdict(list))
        for sender, channel, number in sorted(due):
            receivers, data = due.pop((sender, channel, number))
            try:
                envelope = Envelope(sender, decode(data, self._bounds))
            except Refused:
                self.traffic[channel].refused += len(receivers)
                continue
            for receiver in receivers:
                inboxes[receiver][channel].append(envelope)
        return inboxes

    @property
    def next_due(self) -> int | None:
        return min(self._waiting, default=None)

    def _distance(self, sender: int, receivers: Ints) -> np.ndarray:
        """The links that a message crosses to each receiver; -1 where it cannot get there."""
        world, coordinated = self._faults.world, self._faults.coordinated
        far = world.objective.cloud_latency
        if sender == COORDINATOR:
            return np.where(coordinated[receivers], far, -1)
        to_site = receivers != COORDINATOR
        if np.count_nonzero(to_site) == len(receivers):
            return self._links.hops(sender, receivers)
        crossed = self._links.hops(sender, np.where(to_site, receivers, sender))
        return np.where(to_site, crossed, far if coordinated[sender] else -1)

    def _receivers_by_delay(
        self, sender: int, number: int, receivers: list[int]
    ) -> Iterator[tuple[int, list[int]]]:
        """The receivers who get the message, grouped by the rounds that it takes."""
        if not self._noise:
            yield 1, receivers
            return
        # No channel in the seed: a policy's luck does not depend on the others in the run.
        random = random_stream(self._seed, "mail", self._slot, sender - COORDINATOR, number)
        delay, lost = np.ones(len(receivers), np.int64), np.zeros(len(receivers), bool)
        for fault in self._noise:
            struck = random.random(len(receivers)) < fault.rate
            if fault.kind == "message-loss":
                lost |= struck
            else:
                delay += struck * fault.rounds
        for rounds in set(delay[~lost].tolist()):
            yield rounds, ints(receivers)[~lost & (delay == rounds)].tolist()
