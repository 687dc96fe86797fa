"""Runs a per-request policy at a live site, through the same calls that the emulation makes.

The proxy shows the policy each hit and miss, and the store follows the fills and evictions that the
policy answers with. As a slot starts the policy exchanges its messages, and may fill ahead. It
knows an item by a hash of its name and size, which is the same at every site, so nothing has to
number the items. For a hash that came only in a message, the site asks its peers for the name.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from itertools import groupby

import numpy as np

from edgeflock.agents.agent import Agent, TaskResult
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policy import RequestPolicy, checked_lookup_limit
from edgeflock.agents.task import describe
from edgeflock.model.arrays import Ints, floats, ints
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.model.network import name_hash
from edgeflock.model.scoring.service import Outcome
from edgeflock.runtime.plan import Plan
from edgeflock.serve.config import PolicyConfig
from edgeflock.serve.fleet.numbering import SizedItem
from edgeflock.serve.fleet.wire import AskNames, Names
from edgeflock.serve.planner import Planner, full_mesh
from edgeflock.serve.policy_state import SavedPolicy
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.policy import PolicyHooks
from edgeflock.serve.recent_names import RecentNames
from edgeflock.serve.slot_policy import outcome

SAVE_SECONDS = 60
"""How often the policy's state is saved if there were requests, besides when the site stops."""
NAMES_SECONDS = 0.5
"""How long peers have to name the items that are to be fetched ahead. Misses wait meanwhile."""
_MOST_NAMES = 2000
HIT_DELAY_SECONDS = 0.02
"""Hits reach the policy in batches, this much later at most, and always before a later miss."""
MISS_WAIT_SECONDS = 1.0
"""How long a miss waits for a policy that is planning. If it is admitted later, it is fetched."""
_NO_OUTCOME = Outcome(0.0, 0.0, 0.0, 0.0)
_log = logging.getLogger(__name__)


_Event = tuple[str, int, str, Cause, float]
"""A request that the policy has yet to see: its item, size, path, cause and the item's lifetime.

Without a path, the loss of a copy. A named tuple would add a twentieth to the cost of a hit.
"""


class RequestPlanner(Planner, PolicyHooks):
    """Shows the policy each request and slot. Until it is compiled, the store keeps what fits."""

    _agent: Agent
    _policy: RequestPolicy

    def __init__(self, config: PolicyConfig, cache: SiteCache) -> None:
        super().__init__(config, cache)
        assert isinstance(config.policy, RequestPolicy)
        self.cooperate = config.policy.cooperate
        self._waiting: list[_Event] = []
        self._arriving: list[tuple[str, asyncio.Future[None]]] = []
        """The misses that wait for the policy's next call."""
        self._held: dict[int, SizedItem] = {}
        self._held_ids: dict[str, int] = {}
        self._recent = RecentNames(config.max_items)
        self._slot_open = self._flush_due = False
        self._running = self._routes = False
        self._saved_at = time.monotonic()
        self._unsaved = False
        self._saving: asyncio.Task[None] | None = None
        cache.log.counts_items = False
        cache.follow(self)
        self._fleet.answer(AskNames, self._name_for_peer)

    async def stop(self) -> None:
        await super().stop()
        if self._running:
            await self.flush()
            if self._saving:
                await self._saving
            await self._save()

    def via(self, path: str, reachable: Collection[str]) -> str | None:
        if not (self._running and self._routes):
            return None
        try:
            site = int(self._via([path], reachable)[0])
            return self._names[site] if site >= 0 and self._names[site] in reachable else None
        except Exception as error:
            _log.warning("the policy cannot route a request: %s", describe(error))
            return None

    def hit(self, request: CacheRequest, item: str, size: int, meta: Metadata) -> None:
        self._queue((item, size, request.path, request.cause, meta.useful_seconds))

    async def miss(self, request: CacheRequest, item: str, size: int, meta: Metadata) -> None:
        if not self._running:
            return
        self._waiting.append((item, size, request.path, request.cause, meta.useful_seconds))
        # A call costs far more than a request within it, so the misses of one turn of the event
        # loop share one.
        loop = asyncio.get_running_loop()
        if not self._arriving:
            loop.call_soon(self._decide)
        self._arriving.append((item, decided := loop.create_future()))
        await decided

    def _decide(self) -> None:
        if not self._policy_lock.locked():
            self._flush()
        elif self._arriving:
            self._cache.tasks.start(self._decide_later())

    async def _decide_later(self) -> None:
        flushed = self._cache.tasks.start(self.flush())
        if not (await asyncio.wait([flushed], timeout=MISS_WAIT_SECONDS))[0]:
            self._let_misses_go()

    def _let_misses_go(self) -> None:
        arriving, self._arriving = self._arriving, []
        for _, decided in arriving:
            if not decided.done():
                decided.set_result(None)

    def lost(self, item: str) -> None:
        self._queue((item, 0, "", Cause.BACKGROUND, 0.0))

    async def flush(self) -> None:
        async with self._policy_lock:
            self._flush()

    async def _prepare(self) -> None:
        """Goes on from the saved state. Stored items unknown to it stay until room is needed."""
        used = await self._in_thread(exercised_policy, self.plan, self._number)
        self._agent = _new_agent(self.plan, self._number)
        self._policy, store = self._agent.request_cache(0), self._cache.store
        self._saved = SavedPolicy(self._cache.database, self.config, store.capacity)
        self._held = await self._saved.load(self._policy, used)
        self._unsaved = self._saved.only_in_memory
        await self._regroup()
        self._running = True
        store.place(())
        store.keep_misses = False
        for id, (item, size) in self._held.items():
            self._held_ids[item] = id
            if item in store.entries and store.entries[item].size == size:
                store.pin(item)
            else:
                self.lost(item)

    async def _regroup(self) -> None:
        await self._work(self._start_policy)

    def _start_policy(self) -> None:
        """Starts the policy among the plan's sites, which may have changed. It keeps its state."""
        self._routes, policy, world = False, self._policy, self.plan.world
        # A policy knows sites by number, and would not notice that the numbers have passed to
        # other peers. Having been alone for a moment, it does.
        if self.config.network is None:
            alone = self._plan_of(full_mesh({self._fleet.name: self._cache.store.capacity}))
            policy.start(Neighbourhood(alone.world, 0).shown_to(policy))
        self._names, self._site = world.network.names, self._number
        self._agent.neighbourhood = around = Neighbourhood(world, self._site)
        policy.start(around.shown_to(policy))
        with suppress(ValueError):  # Such as a shield that is down.
            policy.check_network(world.network)
            self._routes = policy.routes

    async def _run_slot(self, slot: int) -> None:
        await self.flush()
        earned = outcome(self._cache.log.take()[1], self.config.objective.latency_limit)
        if not self._cache.draining:
            self._count(await self._work(self._next_slot, slot, earned))
            coordinator = self._coordinator()
            await self._run_rounds(self._agent, coordinator.name if coordinator else None)
            await self._fetch_ahead()
        due = self._unsaved and time.monotonic() > self._saved_at + SAVE_SECONDS
        if due and (self._saving is None or self._saving.done()):
            self._saving = self._cache.tasks.start(self._save())

    async def _save(self) -> None:
        """Hits go on throughout. Misses wait for the copy to be made, and not for the disk."""
        self._saved_at, self._unsaved = time.monotonic(), False
        async with self._policy_lock:
            snapshot = await asyncio.to_thread(self._saved.snapshot, self._policy, self._held)
        if snapshot and not await asyncio.to_thread(self._saved.write, snapshot):
            self._unsaved = True

    def _next_slot(self, slot: int, earned: Outcome) -> TaskResult | None:
        """Ends the agent's last slot, and opens the next."""
        result = self._agent.close().get(0) if self._slot_open else None
        self._agent.open(slot, {0: earned})
        self._slot_open = True
        return result

    async def _fetch_ahead(self) -> None:
        # No request may come between the policy's changes and the store's.
        async with self._policy_lock:
            changes = await self._in_thread(self._policy.prefetch)
            names = self._names_of(wanted := changes.item[changes.fill].tolist())
            if unknown := [id for id in wanted if id not in names]:
                question, fleet = AskNames(ids=unknown[:_MOST_NAMES]), self._fleet
                peers = filter(None, map(fleet.peers.get, self.rounds.punctual))
                asking = (fleet.ask(peer, question, Names, NAMES_SECONDS) for peer in peers)
                for answer in filter(None, await asyncio.gather(*asking)):
                    names |= {id: (item, size) for id, item, size in answer.items}
            self.apply(changes, names)
            self._cache.peers.lookup_limit = checked_lookup_limit(self._policy)

    async def _name_for_peer(self, _: str, asked: AskNames) -> Names:
        found = self._names_of(asked.ids[:_MOST_NAMES])
        # What is stale on arrival would be fetched ahead for nothing.
        stored = self._cache.store.entries
        useful = (id for id, (i, _) in found.items() if i not in stored or stored[i].meta.lifetime)
        return Names(items=[(id, *found[id]) for id in useful])

    def _names_of(self, ids: Iterable[int]) -> dict[int, SizedItem]:
        """Those of the items that this site holds, or was asked for lately."""
        found = ((id, self._held.get(id) or self._recent.get(id)) for id in ids)
        return {id: item for id, item in found if item}

    def apply(self, changes: Changes, names: Mapping[int, SizedItem]) -> None:
        """Carries out fills and evictions, and fetches the filled items that no miss brings."""
        store, filled = self._cache.store, []
        for id, fill in zip(changes.item.tolist(), changes.fill.tolist(), strict=True):
            if not fill:
                self._release(id)
            elif id not in names:
                self._policy.discard(id)
            else:
                item = names[id][0]
                # An item whose size has changed is a new one, and the old copy is gone.
                if (old := self._held_ids.get(item, id)) != id:
                    self._policy.discard(old)
                    del self._held[old]
                self._held[id], self._held_ids[item] = names[id], id
                store.pin(item)
                filled.append(item)
        arriving = {item for item, decided in self._arriving if not decided.done()}
        if lacking := [i for i in filled if i not in arriving and i not in store.entries]:
            self._cache.prefetch(lacking)

    def _queue(self, event: _Event) -> None:
        if not self._running:
            return
        if not self._flush_due:
            self._flush_due = True
            self._cache.tasks.start(self._flush_soon())
        self._waiting.append(event)

    async def _flush_soon(self) -> None:
        await asyncio.sleep(HIT_DELAY_SECONDS)
        self._flush_due = False
        await self.flush()

    def _flush(self) -> None:
        events, self._waiting, store = self._waiting, [], self._cache.store
        self._unsaved |= bool(events)
        try:
            for requested, group in groupby(events, lambda event: event[2] != ""):
                if requested:
                    self._serve(list(group))
                    continue
                for item, *_ in group:
                    stored = item in store.entries and item in store.placed
                    if not stored and (id := self._held_ids.get(item)) is not None:
                        self._policy.discard(id)
                        self._release(id)
        except Exception as error:
            self._cache.metrics.slots["failed"] += 1
            _log.warning("the policy failed at a request: %s", describe(error))
        self._let_misses_go()

    def _serve(self, events: list[_Event]) -> None:
        items, sizes, paths, causes, lifetimes = zip(*events, strict=True)
        keys: list[SizedItem] = list(zip(items, sizes, strict=True))
        id_of = {key: self._id_of(key) for key in dict.fromkeys(keys)}
        names = {id: key for key, id in id_of.items()}
        self._recent.add(names)
        # The slots' clock, on which peers agree.
        now, count = -self.rounds.clock.until(0), len(events)
        batch = RequestBatch(
            ints([id_of[key] for key in keys]),
            floats([size or 1 for size in sizes]),
            ints([1] * count),
            floats([now] * count),
            floats(lifetimes),
        )
        here = [False] * count
        if Cause.FORWARDED in causes:
            here = [cause is Cause.FORWARDED for cause in causes]
        if self._routes:
            via = self._via(list(paths), self._cache.peers.reachable())
            here = ((via == self._site) | here).tolist()
        start = 0
        for forwarded, run in groupby(here):
            rows = slice(start, start := start + len(list(run)))
            serve = self._policy.serve_forwarded if forwarded else self._policy.serve
            self.apply(serve(batch if rows == slice(0, count) else batch.take(rows)), names)

    def _id_of(self, key: SizedItem) -> int:
        """A held item's is known, which spares a hit the hash."""
        id = self._held_ids.get(key[0])
        return id if id is not None and self._held[id] == key else name_hash(f"{key[1]} {key[0]}")

    def _via(self, paths: list[str], peers: Collection[str]) -> Ints:
        """A path's variants go through one site, since no one knows of them before a response."""
        via = None
        if self._routes:
            reachable = np.array([name in peers for name in self._names])
            reachable[self._site] = not self._cache.draining
            hashes = {path: name_hash(path) for path in {*paths}}
            via = self._policy.via(ints([hashes[path] for path in paths]), reachable)
        return np.full(len(paths), -1) if via is None else via

    def _release(self, id: int) -> None:
        if held := self._held.pop(id, None):
            del self._held_ids[held[0]]
            self._cache.store.unpin(held[0])


def exercised_policy(plan: Plan, site: int) -> RequestPolicy:
    """A spare copy of the policy that has played a few slots, so that its kernels are compiled."""
    agent = _new_agent(plan, site)
    policy = agent.request_cache(0)
    size = max(agent.neighbourhood.capacity / 3, 1)
    batch = RequestBatch(ints([1, 2, 1, 3, 4, 5, 1]), np.full(7, size), np.ones(7, np.int64))

    def discard_one() -> None:
        for item in policy.held()[:1].tolist():
            policy.discard(item)

    calls: list[Callable[[], object]] = [
        policy.prefetch,
        lambda: policy.serve(batch),
        lambda: policy.serve_forwarded(batch),
        discard_one,
    ]
    # A faulty policy is reported when it fails on real requests.
    with suppress(Exception):
        for slot in range(3):
            agent.open(slot, {0: _NO_OUTCOME})
            for round in range(4):
                agent.tick(round, {})
            for call in calls:
                call()
            agent.close()
    return policy


def _new_agent(plan: Plan, site: int) -> Agent:
    (policy,) = plan.policies.values()
    assert isinstance(policy, RequestPolicy)
    return Agent(Neighbourhood(plan.world, site), [policy], plan.forecaster, plan.log, plan.seed)
