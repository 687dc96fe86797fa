"""The base of the sites' actors and the coordinator's: it runs slots by the wall clock."""

import asyncio
import gc
import logging
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import cloudpickle
import numpy as np
import ray
from ray.exceptions import RayError

from edgeflock.agents.agent import Agent
from edgeflock.agents.task import describe
from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.model.faults import active_faults
from edgeflock.model.kernel import take_turns_compiling
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.runtime.build import build_id
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import MAX_ROUNDS, Rounds
from edgeflock.runtime.router import MessageRouter
from edgeflock.serve.control import Assignment, Status
from edgeflock.serve.item_index import ItemIndex, SizedItem

UNKNOWN_SIZE = float(1 << 50)
"""The size of an item whose number this actor does not know yet. It fits nowhere."""
SILENCE_SECONDS = 4.0
"""A node that does not answer for this long is left out of the slot."""
WORK_SECONDS = 120.0
"""So is one that spends this long on a round."""

Result = TypeVar("Result")
_log = logging.getLogger(__name__)


class RoundOutput(NamedTuple):
    """What one node sent in one round."""

    batches: dict[int, bytes]
    busy: bool
    items: Sequence[SizedItem] = ()
    """What its index has beyond the asker's, since the envelopes may name those by number."""


class _WarningBuffer(logging.Handler):
    """Keeps the last few warnings for the service's process, which has the terminal."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.waiting: deque[str] = deque(maxlen=10)

    def emit(self, record: logging.LogRecord) -> None:
        self.waiting.append(self.format(record))

    def take(self) -> list[str]:
        return [self.waiting.popleft() for _ in range(len(self.waiting))]


class NodeActor:
    """An actor that plans each slot with the others, on a thread apart from its event loop.

    There is no leader. Each round, a node asks every other for its envelopes, and all stop
    after a round in which none was busy. A node that has restarted knows nothing, until the
    service `open`s it again.
    """

    def __init__(self) -> None:
        self._planner = ThreadPoolExecutor(1, "planner")
        self._index = ItemIndex(-1)
        self._sized = 0, 0
        self._opened = False
        self._slots: asyncio.Task[None] | None = None
        self._problems = _WarningBuffer()
        self._at = 0, -1
        self._awaited = -1
        """The latest slot that another node has begun, and waits for this one to join."""
        self._sent: list[RoundOutput] = []
        self._planning = False
        self._answering: list[int] = []
        self._progress = asyncio.Event()
        self._policy_lock = asyncio.Lock()
        take_turns_compiling()
        logging.getLogger("edgeflock").addHandler(self._problems)
        # A request needs the interpreter a few times, and would wait 5 ms for the planner at each.
        sys.setswitchinterval(0.0002)

    async def where(self) -> tuple[str, int, str]:
        return ray.util.get_node_ip_address(), os.getpid(), build_id()

    async def envelopes(
        self, at: tuple[int, int], round: int, to: int, known: int
    ) -> RoundOutput | bool:
        """What this node sent in that round. True: ask again. False: it takes no part.

        `known` is how many items the asker has numbers for.
        """
        try:
            async with asyncio.timeout(SILENCE_SECONDS / 4):
                while self._slots and at[0] == self._index.generation:
                    if at == self._at and round < len(self._sent):
                        batches, busy, _ = self._sent[round]
                        theirs = {to: batches[to]} if to in batches else {}
                        return RoundOutput(theirs, busy, self._index.items[known:])
                    if self._at[1] > at[1] or (self._at[1] == at[1] and not self._planning):
                        break
                    if at[1] > self._awaited:
                        self._awaited = at[1]
                        self._wake()
                    await self._progress.wait()
        except TimeoutError:
            return True
        return False

    async def _assign(self, assignment: Assignment) -> None:
        """Stops planning under any earlier assignment. The next update starts it again."""
        await self._stop_planning()
        # The plan comes from the driver, which holds the cluster's token and so can run anything.
        self._plan: Plan = cloudpickle.loads(assignment.plan)
        _, self._clock, self._number, self._nodes = assignment
        self._address = self._number if self._number < self._plan.world.sites else COORDINATOR
        self._faults = active_faults(self._plan.world)
        self._index, self._sized = ItemIndex(-1), (-1, 0)
        # A full collection would otherwise walk all that has been imported, while requests wait.
        gc.freeze()

    async def _stop_planning(self) -> None:
        slots, self._slots, self._planning = self._slots, None, False
        if slots:
            slots.cancel()
            await asyncio.wait([slots])

    def _status(self) -> Status:
        """Also starts planning, unless it has begun or the site is draining."""
        if not self._slots and self._nodes[self._number]:
            self._slots = asyncio.create_task(self._run_slots())
        return Status(self._index.generation, problems=self._problems.take())

    async def _run_slots(self) -> None:
        while True:
            slot = await self._next_slot()
            self._at, self._sent, self._planning = (self._index.generation, slot), [], True
            try:
                await self._run_slot(slot, self._index)
            except Exception as error:
                self._failed(describe(error))
            self._planning = False
            self._wake()

    async def _next_slot(self) -> int:
        """Waits for the next slot to start. Those that passed during planning are skipped.

        A slot in which another node is waiting is joined, however late. Otherwise two nodes that
        once fell out of step would each skip the other's slots for ever.
        """
        due = max(self._clock.slot(time.time()), self._at[1]) + 1
        try:
            async with asyncio.timeout(self._clock.start(due) - time.time()):
                while self._awaited <= self._at[1]:
                    await self._progress.wait()
        except TimeoutError:
            return due
        return self._awaited

    async def _run_slot(self, slot: int, index: ItemIndex) -> None:
        raise NotImplementedError

    def _failed(self, why: str) -> None:
        _log.warning("policy %r failed: %s", next(iter(self._plan.policies)), why)

    def _learn_sizes(self, index: ItemIndex) -> None:
        """Copies new sizes into the plan, on the planner's thread.

        Within a generation, a size that is known never changes.
        """
        size = self._plan.world.items.size
        generation, known = self._sized
        if generation != index.generation:
            size[:], known = UNKNOWN_SIZE, 0
        new = index.items[known:]
        size[known : known + len(new)] = [max(length, 1) for _, length in new]
        self._sized = index.generation, known + len(new)

    async def _run_rounds(self, node: Agent | Coordinator, slot: int, index: ItemIndex) -> int:
        """Runs the slot's rounds. Gives the bytes of the messages that it sent."""
        router = MessageRouter(
            np.arange(self._plan.world.sites + 1), self._faults, slot, self._plan.seed
        )

        rounds = Rounds({self._address: node}, router)

        def step(round: int, arrived: list[bytes]) -> RoundOutput:
            self._learn_sizes(index)
            rounds.deliver(arrived)
            batches, next_round = rounds.step(round)
            return RoundOutput(batches, next_round is not None or bool(batches))

        others = [n for n, actor in enumerate(self._nodes) if actor and n != self._number]
        arrived: list[bytes] = []
        for round in range(MAX_ROUNDS):
            self._sent.append(await self._work(step, round, arrived))
            self._wake()
            received = await asyncio.gather(
                *(self._receive(other, round, index) for other in others)
            )
            others = [other for other, sent in zip(others, received, strict=True) if sent]
            self._answering = others
            all_sent = [self._sent[-1], *filter(None, received)]
            if not any(sent.busy for sent in all_sent):
                break
            arrived = [
                sent.batches[self._number] for sent in all_sent if self._number in sent.batches
            ]
        for failures in rounds.failures.values():
            self._failed(failures[self._address])
        return sum(traffic.message_bytes for traffic in router.traffic.values())

    async def _receive(self, other: int, round: int, index: ItemIndex) -> RoundOutput | None:
        answer: RoundOutput | bool = True
        deadline = time.monotonic() + WORK_SECONDS
        try:
            while answer is True and time.monotonic() < deadline:
                known = len(index.items)
                call = self._nodes[other].envelopes.remote(self._at, round, self._number, known)
                answer = await asyncio.wait_for(call, SILENCE_SECONDS)
        except (RayError, TimeoutError):
            return None
        if not isinstance(answer, RoundOutput):
            return None
        index.add(answer.items)
        return answer

    async def _work(self, work: Callable[..., Result], *arguments: object) -> Result:
        """Runs `work` on the planner's thread, while no request is shown to the policy."""
        async with self._policy_lock:
            done = asyncio.get_running_loop().run_in_executor(self._planner, work, *arguments)
            try:
                return await asyncio.shield(done)
            except asyncio.CancelledError:
                await asyncio.wait([done])  # A thread cannot be stopped.
                raise

    def _wake(self) -> None:
        self._progress.set()
        self._progress.clear()
