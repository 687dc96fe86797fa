"""Runs a policy against the wall clock: the part that sites and the coordinator share.

The policy's code runs on a thread of its own, so that the event loop goes on serving. Between
slots the planner follows the sites that there are: a scenario's, or else this one and its peers in
order of name. In each slot it takes an agent, or the coordinator, through the rounds.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from edgeflock.agents.agent import TaskResult
from edgeflock.agents.log import RequestLog
from edgeflock.agents.task import describe
from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.coordinator.policy import at_coordinator
from edgeflock.model.arrays import floats, ints
from edgeflock.model.network import Catalogue, Network
from edgeflock.model.paths import each_alone, within
from edgeflock.model.timing import Timing
from edgeflock.model.world import World
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import MAX_ROUNDS, Node
from edgeflock.serve.config import UNKNOWN_SIZE, PolicyConfig
from edgeflock.serve.fleet.links import Peer
from edgeflock.serve.fleet.numbering import ItemIndex, Numbering
from edgeflock.serve.fleet.rounds import Roster, RoundExchange, RoundOutput, play_round
from edgeflock.serve.fleet.wire import Round
from edgeflock.serve.proxy.cache import SiteCache

REMEMBERED_SLOTS = 64
"""How far back an agent's log goes."""
LASTING_SECONDS = 20.0

Result = TypeVar("Result")
_log = logging.getLogger(__name__)


class Planner:
    """A subclass says what happens in a slot, in `_run_slot`."""

    plan: Plan

    def __init__(self, config: PolicyConfig, cache: SiteCache) -> None:
        self.config = config
        self.rounds = RoundExchange(cache.fleet, config.slot_seconds)
        self.started = asyncio.Event()
        """Set once the policy runs, or has failed to start."""
        self.index = ItemIndex(0)
        """It stays empty under a per-request policy."""
        self._cache, self._fleet = cache, cache.fleet
        self._thread = ThreadPoolExecutor(1, "planner")
        self._policy_lock = asyncio.Lock()
        self._slot_lock = asyncio.Lock()
        self._changed = asyncio.Event()
        self._sites: dict[str, float] = {}
        self._sized = 0, 0
        """The generation whose sizes are in the catalogue, and how many."""
        count, limit = config.max_items, config.objective.latency_limit
        sizes, none = np.full(count, UNKNOWN_SIZE), np.zeros(count)
        self._items = Catalogue(
            ("",) * count, sizes, np.full(count, limit), none, none, in_bytes=True
        )
        self._task: asyncio.Task[None] | None = None
        self._fleet.on_change.append(self._changed.set)

    @property
    def settled(self) -> bool:
        """Whether it runs, has taken in every change of the sites, and is between slots."""
        return self.started.is_set() and not (self._changed.is_set() or self._slot_lock.locked())

    def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    def reconfigure(self, config: PolicyConfig) -> None:
        """Takes up a scenario with more sites, or the start or end of draining."""
        self.config = config
        self._changed.set()

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        self._thread.shutdown(wait=False)

    async def _prepare(self) -> None:
        """Comes once, with the first plan."""

    async def _regroup(self) -> None:
        """Comes with each plan, between slots."""

    async def _run_slot(self, slot: int) -> None:
        raise NotImplementedError

    async def _catch_up(self, arrived: list[tuple[str, Round]]) -> None:
        """Comes before messages are read, which may name items that are new to this site."""

    @property
    def _takes_part(self) -> bool:
        return not self._cache.draining

    async def _run(self) -> None:
        try:
            await self._replan()
            await self._prepare()
        except Exception as error:
            self._failed(f"it cannot start, so misses are kept by LRU: {describe(error)}")
            return
        finally:
            self._changed.set()
            self.started.set()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._follow_sites())
            tasks.create_task(self._run_slots())
            tasks.create_task(self._warn_of_lasting_faults())

    async def _follow_sites(self) -> None:
        while True:
            await self._changed.wait()
            async with self._slot_lock:
                self._changed.clear()
                try:
                    if await self._replan():
                        await self._regroup()
                except Exception as error:
                    self._failed(describe(error))
                self._fleet.set_status(policy=self.config.text if self._takes_part else "")

    async def _warn_of_lasting_faults(self) -> None:
        """Tells once of each fault that is seen twice running, and so is no mere restart."""
        last, told = set[str](), set[str]()
        while True:
            faults = set(self._faults())
            for fault in sorted(faults & last - told):
                _log.warning("%s", fault)
            last, told = faults, faults & last
            await asyncio.sleep(LASTING_SECONDS)

    def _faults(self) -> Iterator[str]:
        text, fleet = self.config.text, self._fleet
        if needs_coordinator(self.config) and not (fleet.status.coordinator or self._coordinator()):
            yield f"policy {text!r} needs a coordinator, and none is linked. Start one."
        for name, peer in fleet.peers.items():
            if peer.status.policy not in ("", text):
                yield f"peer {name!r} runs {peer.status.policy!r}, so the two do not plan together."

    async def _run_slots(self) -> None:
        while True:
            slot = await self.rounds.next_slot()
            async with self._slot_lock:
                try:
                    await self._run_slot(slot)
                except Exception as error:
                    self._failed(describe(error))
                finally:
                    self.rounds.end()

    async def _replan(self) -> bool:
        """Makes a new plan if the sites have changed."""
        if network := self.config.network:
            sites = dict(zip(network.names, network.capacity.tolist(), strict=True))
        else:
            known = {name: peer.status for name, peer in self._fleet.peers.items()}
            known[self._fleet.name] = self._fleet.status
            sites = {n: known[n].capacity for n in sorted(known) if not known[n].coordinator}
            # A coordinator that is alone still needs a network.
            sites = sites or {self._fleet.name: 0.0}
        if sites == self._sites:
            return False
        self.plan = await self._in_thread(self._plan_of, network or full_mesh(sites))
        self._sites, peers = sites, self._cache.peers
        peers.latency_limit = self.config.objective.latency_limit
        if network and self._fleet.name in sites:
            peers.distances = await self._in_thread(_distances, self.plan.world, self._number)
        return True

    def _plan_of(self, network: Network) -> Plan:
        config, log = self.config, RequestLog(keep_slots=REMEMBERED_SLOTS)
        timing = Timing(config.slot_seconds, expiry_only=True)
        world = World.of(network, each_alone(network.sites), self._items, config.objective, timing)
        return Plan(world, {config.text: config.policy}, config.forecaster, config.seed, log=log)

    @property
    def _number(self) -> int:
        return self.plan.world.network.names.index(self._fleet.name)

    def _coordinator(self) -> Peer | None:
        """Of several, the first by name acts, and the others stand by."""
        found = [peer for peer in self._fleet.peers.values() if peer.status.coordinator]
        return min(found, key=lambda peer: peer.name, default=None)

    async def _run_rounds(self, node: Node, coordinator: str | None) -> None:
        index, names = self.index, self.plan.world.network.names
        roster = Roster(names, self._fleet.name, coordinator, index.generation)

        def step(round: int, arrived: list[tuple[str, Round]]) -> RoundOutput:
            return play_round(node, round, arrived, roster, self._learn_sizes(index))

        self.rounds.begin(roster)
        arrived: list[tuple[str, Round]] | None = []
        for round in range(MAX_ROUNDS):
            if arrived is None:
                break
            await self._catch_up(arrived)
            output = await self._work(step, round, arrived)
            sent = (len(data) for each in output.messages.values() for _, data in each)
            self._cache.metrics.message_bytes += sum(sent)
            self._fleet.ignored["refused"] += output.refused
            if output.failure:
                self._failed(output.failure)
            # Round 0 is the forecasters', and a per-request policy has none.
            if round or not self.config.by_request:
                arrived = await self.rounds.exchange(round, output, roster, self._sized[1])

    def _learn_sizes(self, index: ItemIndex) -> int:
        """Copies new sizes into the catalogue, on the planner's thread. Gives how many it has."""
        size, (generation, known) = self._items.size, self._sized
        if generation != index.generation:
            size[:], known = UNKNOWN_SIZE, 0
        new = index.items[known:]
        size[known : known + len(new)] = [max(length, 1) for _, length in new]
        self._sized = index.generation, known + len(new)
        return self._sized[1]

    async def _work(self, work: Callable[..., Result], *arguments: object) -> Result:
        """Runs `work` on the planner's thread, while no request is shown to the policy."""
        async with self._policy_lock:
            return await self._in_thread(work, *arguments)

    async def _in_thread(self, work: Callable[..., Result], *arguments: object) -> Result:
        done = asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
        try:
            return await asyncio.shield(done)
        except asyncio.CancelledError:
            await asyncio.wait([done])  # A thread cannot be stopped.
            raise

    def _count(self, result: TaskResult | None) -> None:
        if result:
            self._cache.metrics.planning_seconds += result.seconds
            if result.failure:
                self._failed(result.failure)
            else:
                self._cache.metrics.slots["planned"] += 1

    def _failed(self, why: str) -> None:
        self._cache.metrics.slots["failed"] += 1
        _log.warning("policy %r failed: %s", self.config.text, why)


class CoordinatorPlanner(Planner):
    """Numbers the items for a slot policy, and runs the coordinator's side of a centralized one."""

    def __init__(self, config: PolicyConfig, cache: SiteCache) -> None:
        super().__init__(config, cache)
        self._numbering = Numbering(self._fleet, config.max_items)
        self._central = at_coordinator([config.policy])
        self._node: Coordinator | None = None

    @property
    def _takes_part(self) -> bool:
        other = self._coordinator()
        return bool(self._central) and (other is None or other.name > self._fleet.name)

    async def _regroup(self) -> None:
        self._node = None

    async def _run_slot(self, slot: int) -> None:
        if not self._takes_part or self._fleet.name in self._sites:
            return
        if not self.config.by_request and self.index is not self._numbering.index:
            self.index, self._node = self._numbering.index, None
        if self._node is None:
            self._node = Coordinator(self.plan.world, self._central, False, self.plan.seed)
        self._node.open(slot, [0])
        await self._run_rounds(self._node, self._fleet.name)
        self._count(self._node.close()[0])


def needs_coordinator(config: PolicyConfig) -> bool:
    return not config.by_request or bool(at_coordinator([config.policy]))


def full_mesh(capacities: dict[str, float]) -> Network:
    """Each of these sites linked to each other, at a latency and a cost of 1."""
    source, target = map(ints, np.triu_indices(len(capacities), 1))
    room = np.minimum(floats(list(capacities.values())), UNKNOWN_SIZE / 2)
    return Network(tuple(capacities), room, source, target, *np.ones((2, len(source))))


def _distances(world: World, site: int) -> dict[str, float]:
    """Infinite for a site that is too far to be worth a look-up."""
    furthest = max(world.objective.cloud_latency, world.objective.latency_limit)
    near = within(world.network.adjacent, each_alone(world.sites), furthest)
    row = np.full(world.sites, np.inf)
    row[near.columns(site)] = near.values(site)
    return dict(zip(world.network.names, row.tolist(), strict=True))
