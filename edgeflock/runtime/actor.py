"""A host as a Ray actor. Batches go straight from one actor to another."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import cloudpickle

from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import take_turns_compiling
from edgeflock.runtime.build import build_id
from edgeflock.runtime.engine import HostLost, RoundResult
from edgeflock.runtime.host import Host, SlotStart

Result = TypeVar("Result")

# A batch is sent before its sender's step returns, so only a failure makes it this late.
BATCH_SECONDS = 60


class HostActor:
    """Work runs on a thread of its own, so that the actor takes mail and answers pings meanwhile.

    Calls may arrive in any order. `epoch` counts the engine's loads, and marks as stale what was
    under way before a recovery; `tick` counts its steps, and says which step a batch is from.
    """

    def __init__(self) -> None:
        take_turns_compiling()
        self._worker = ThreadPoolExecutor(1)
        self._epoch = 0
        self._batches: defaultdict[int, list[tuple[int, bytes]]] = defaultdict(list)
        self._arrived = asyncio.Event()

    async def ping(self) -> tuple[str, int]:
        return build_id(), os.getpid()

    async def load(
        self, epoch: int, plan: bytes, owner: Ints, number: int, actors: list[Any]
    ) -> None:
        if epoch < self._epoch:
            return
        self._epoch, self._number, self._actors = epoch, number, actors
        self._arrived.set()
        await self._work(epoch, lambda: self._load(plan, owner))

    async def deliver(self, tick: int, sender: int, batch: bytes) -> None:
        self._take(tick, sender, batch)

    async def step(
        self, epoch: int, tick: int, round: int, senders: list[int], slot_start: SlotStart | None
    ) -> RoundResult:
        async with asyncio.timeout(BATCH_SECONDS):
            while epoch == self._epoch and set(senders) - {s for s, _ in self._batches[tick - 1]}:
                self._arrived.clear()
                await self._arrived.wait()
        arrived = [batch for _, batch in self._batches.pop(tick - 1, [])]
        for stale in [sent for sent in self._batches if sent < tick]:
            del self._batches[stale]
        batches, wake = await self._work(epoch, lambda: self._step(round, arrived, slot_start))
        for receiver, batch in batches.items():
            self._carry(receiver, tick, batch)
        return RoundResult(list(batches), wake)

    async def call(self, epoch: int, method: str, argument: object) -> Any:
        return await self._work(epoch, lambda: getattr(self._host, method)(argument))

    def _load(self, plan: bytes, owner: Ints) -> None:
        # The plan comes from the driver, which holds the cluster's token and so can run anything.
        self._host = Host(cloudpickle.loads(plan), owner, self._number)

    def _step(
        self, round: int, batches: list[bytes], slot_start: SlotStart | None
    ) -> tuple[dict[int, bytes], int | None]:
        if slot_start:
            self._host.open(slot_start)
        while batches:
            self._host.rounds.router.deliver(batches.pop())
        return self._host.rounds.step(round)

    def _take(self, tick: int, sender: int, batch: bytes) -> None:
        self._batches[tick].append((sender, batch))
        self._arrived.set()

    def _carry(self, receiver: int, tick: int, batch: bytes) -> None:
        if receiver == self._number:
            self._take(tick, receiver, batch)
        else:
            self._actors[receiver].deliver.remote(tick, self._number, batch)

    async def _work(self, epoch: int, work: Callable[[], Result]) -> Result:
        if epoch != self._epoch:
            raise HostLost("the call was made before a recovery")
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)
