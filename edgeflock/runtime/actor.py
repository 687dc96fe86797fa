"""The Ray actor that runs one host: some sites' agents, or the coordinator."""

import gc
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import ray

from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import take_turns_compiling
from edgeflock.runtime.build import build_id
from edgeflock.runtime.host import Host, SlotStart
from edgeflock.runtime.policy_output import Line, OutputCapture

# A batch exists before its sender's step returns, so only a failure makes it this late.
BATCH_SECONDS = 60
# From this size on, a batch goes from its sender to its receiver through Ray's object store.
# A smaller one rides on the calls that drive the rounds, which costs no call of its own.
DIRECT_BYTES = 32 << 10
_OBJECTS_PER_COLLECTION = 100_000

Batch = Any
"""A round's messages from one host to another: the bytes, or Ray's reference to them."""


class Reply(NamedTuple):
    value: Any
    output: list[Line]
    """What policies printed or logged during the call."""


class HostActor:
    """Runs a `Host`. Calls run one at a time, in the order in which the driver made them."""

    def __init__(self) -> None:
        take_turns_compiling()
        # A round makes many objects that outlive it, and nearly no cycles.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        self._output = OutputCapture()

    def ping(self) -> tuple[str, int]:
        return build_id(), os.getpid()

    def load(self, plan: bytes, owner: Ints, number: int, log_levels: Mapping[str, int]) -> Reply:
        self._output.install(log_levels)
        self._number = number
        self._own_batches: list[bytes] = []
        # The plan comes from the driver, which holds the cluster's token and so can run anything.
        self._host = Host(cloudpickle.loads(plan), owner, number)
        return Reply(None, self._output.take())

    def step(self, round: int, batches: list[Batch], slot_start: SlotStart | None) -> Reply:
        """Runs a round. Its value is the batch for each receiver, and the next round with work."""
        if slot_start:
            self._host.open(slot_start)
        while self._own_batches:
            self._host.rounds.router.deliver(self._own_batches.pop())
        for batch in batches:
            small = isinstance(batch, bytes)
            self._host.rounds.router.deliver(
                batch if small else ray.get(batch, timeout=BATCH_SECONDS)
            )
        outgoing, wake = self._host.rounds.step(round)
        sent = {receiver: self._send(receiver, batch) for receiver, batch in outgoing.items()}
        return Reply((sent, wake), self._output.take())

    def call(self, method: Callable[[Host, Any], Any], argument: object) -> Reply:
        return Reply(method(self._host, argument), self._output.take())

    def _send(self, receiver: int, batch: bytes) -> Batch | None:
        if receiver == self._number:
            self._own_batches.append(batch)
            return None
        return batch if len(batch) < DIRECT_BYTES else ray.put(batch)
