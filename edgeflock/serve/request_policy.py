"""Runs a per-request policy at a live site, through the same calls that the emulation makes."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from edgeflock.agents.agent import Agent, TaskResult
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policy import RequestPolicy
from edgeflock.agents.task import describe
from edgeflock.model.arrays import Ints, floats, ints
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.model.faults import active_faults
from edgeflock.model.network import name_hash
from edgeflock.model.scoring.service import Outcome
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from edgeflock.runtime.build import build_id
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import Rounds
from edgeflock.runtime.router import MessageRouter
from edgeflock.serve.item_index import SizedItem
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.policy import PolicyHooks

HIT_DELAY_SECONDS = 0.02
"""Hits reach the policy in batches, this much later at most, and always before a later miss."""
MISS_WAIT_SECONDS = 1.0
"""How long a miss waits for a policy that is planning. If it is admitted later, it is fetched."""
_NO_OUTCOME = Outcome(0.0, 0.0, 0.0, 0.0)
_log = logging.getLogger(__name__)


class _Event(NamedTuple):
    """A request that the policy has yet to see. Without a path, the loss of a copy."""

    item: str
    size: int = 0
    path: str = ""
    forwarded: bool = False


def request_policy_of(plan: Plan) -> RequestPolicy | None:
    """The plan's policy, if it decides request by request."""
    (policy,) = plan.policies.values()
    return policy if isinstance(policy, RequestPolicy) else None


class RequestPolicyRunner(PolicyHooks):
    """Shows the policy each request, and makes the store follow its fills and evictions.

    The policy knows an item by a hash of its name and size, which is the same at every site.
    `lock` is held by whoever is calling the policy. Before `take_over` it sees no requests.
    """

    _cache: SiteCache

    def __init__(self, plan: Plan, site: int, lock: asyncio.Lock) -> None:
        self._site, self._lock = site, lock
        self._agent = _new_agent(plan, site)
        self._policy = self._agent.request_cache(0)
        self.cooperate = self._policy.cooperate
        capacity, kind = self._agent.neighbourhood.capacity, type(self._policy)
        # A policy's arrays mean something only to the code, and at the capacity, that made them.
        self._state_key = f"{next(iter(plan.policies))} {capacity} {kind.__module__} {build_id()}"
        self._waiting: list[_Event] = []
        self._held: dict[int, SizedItem] = {}
        self._held_ids: dict[str, int] = {}
        self._recent: OrderedDict[int, SizedItem] = OrderedDict()
        self._slot_open = False
        self._running = False

    def start(self, plan: Plan) -> None:
        """Starts the policy in the plan's network, which may have changed. It keeps its state."""
        self._names, self._most_recent = plan.world.network.names, len(plan.world.items)
        self._agent.neighbourhood = around = Neighbourhood(plan.world, self._site)
        self._policy.start(around.shown_to(self._policy))

    def via(self, path: str, reachable: Collection[str]) -> str | None:
        if not self._running:
            return None
        try:
            site = int(self._via([path], reachable)[0])
            return self._names[site] if site >= 0 and self._names[site] in reachable else None
        except Exception as error:
            _log.warning("the policy cannot route a request: %s", describe(error))
            return None

    def hit(self, request: CacheRequest, item: str, size: int) -> None:
        self._queue(_Event(item, size, request.path, request.cause is Cause.FORWARDED))

    async def miss(self, request: CacheRequest, item: str, size: int) -> None:
        self.hit(request, item, size)
        if not self._running:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(MISS_WAIT_SECONDS), self._lock:
                self._flush(arriving=item)

    def lost(self, item: str) -> None:
        self._queue(_Event(item))

    async def flush(self) -> None:
        async with self._lock:
            self._flush()

    def next_slot(self, slot: int, earned: Outcome) -> tuple[Agent, TaskResult | None]:
        """Ends the agent's last slot, and opens the next."""
        result = self._agent.close().get(0) if self._slot_open else None
        self._agent.open(slot, {0: earned})
        self._slot_open = True
        return self._agent, result

    def names(self, ids: Iterable[int]) -> dict[int, SizedItem]:
        """Those of the items that this site holds, or was asked for lately."""
        found = ((id, self._held.get(id) or self._recent.get(id)) for id in ids)
        return {id: item for id, item in found if item}

    def prefetch(self) -> Changes:
        return self._policy.prefetch()

    def apply(self, changes: Changes, names: Mapping[int, SizedItem], arriving: str = "") -> None:
        """Carries out fills and evictions, and fetches any filled item but the one `arriving`."""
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
        self._cache.prefetch(i for i in filled if i != arriving and i not in store.entries)

    def save(self) -> None:
        """Writes the policy's state to the site's database. Hold the lock."""
        try:
            state = pack_state([attributes(self._policy), self._held])
        except TypeError as error:
            _log.warning("the policy's state will not survive a restart: %s", error)
            return
        self._cache.database.write("DELETE FROM policy WHERE text != ?", [(self._state_key,)])
        self._cache.database.write("REPLACE INTO policy VALUES (?, ?)", [(self._state_key, state)])

    async def take_over(self, cache: SiteCache) -> None:
        """Goes on from the saved state. Stored items unknown to it stay until room is needed."""
        rows = await cache.database.read("SELECT state FROM policy WHERE text = ?", self._state_key)
        self._cache, self._running, store = cache, True, cache.store
        store.place(())
        store.keep_misses = False
        for (state,) in rows:
            try:
                saved, self._held = unpack_state(state)
            except Exception as error:
                _log.warning("the policy starts afresh: its state is damaged (%s)", describe(error))
                return
            vars(self._policy).update(saved)
        for id, (item, size) in self._held.items():
            self._held_ids[item] = id
            if item in store.entries and store.entries[item].size == size:
                store.pin(item)
            else:
                self.lost(item)

    def _queue(self, event: _Event) -> None:
        if not self._running:
            return
        if not self._waiting:
            self._cache.tasks.start(self._flush_soon())
        self._waiting.append(event)

    async def _flush_soon(self) -> None:
        await asyncio.sleep(HIT_DELAY_SECONDS)
        await self.flush()

    def _flush(self, arriving: str = "") -> None:
        events, self._waiting, store = self._waiting, [], self._cache.store
        try:
            for requested, group in groupby(events, lambda event: bool(event.path)):
                if requested:
                    self._serve(list(group), arriving)
                    continue
                for item in (event.item for event in group):
                    stored = item in store.entries and item in store.placed
                    if not stored and (id := self._held_ids.get(item)) is not None:
                        self._policy.discard(id)
                        self._release(id)
        except Exception as error:
            self._cache.metrics.slots["failed"] += 1
            _log.warning("the policy failed at a request: %s", describe(error))

    def _serve(self, events: list[_Event], arriving: str) -> None:
        id_of = {key: name_hash(f"{key[1]} {key[0]}") for key in {event[:2] for event in events}}
        names = {id: key for key, id in id_of.items()}
        for id, key in names.items():
            self._recent[id] = key
            self._recent.move_to_end(id)
        while len(self._recent) > self._most_recent:
            self._recent.popitem(last=False)
        batch = RequestBatch(
            ints([id_of[event[:2]] for event in events]),
            floats([max(event.size, 1) for event in events]),
            np.ones(len(events), np.int64),
        )
        via = self._via([event.path for event in events], self._cache.peers.reachable())
        here = (via == self._site) | np.array([event.forwarded for event in events])
        start = 0
        for forwarded, run in groupby(here.tolist()):
            rows = slice(start, start := start + len(list(run)))
            serve = self._policy.serve_forwarded if forwarded else self._policy.serve
            self.apply(serve(batch.take(rows)), names, arriving)

    def _via(self, paths: list[str], peers: Collection[str]) -> Ints:
        """A path's variants go through one site, since no one knows of them before a response."""
        via = None
        if self._policy.routes:
            reachable = np.array([name in peers for name in self._names])
            reachable[self._site] = not self._cache.draining
            hashes = {path: name_hash(path) for path in {*paths}}
            via = self._policy.via(ints([hashes[path] for path in paths]), reachable)
        return np.full(len(paths), -1) if via is None else via

    def _release(self, id: int) -> None:
        if held := self._held.pop(id, None):
            del self._held_ids[held[0]]
            self._cache.store.unpin(held[0])


def compile_kernels(plan: Plan, site: int) -> None:
    """Takes a spare copy of the policy through a few slots, so that no request waits to compile."""
    agent, world = _new_agent(plan, site), plan.world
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
            router = MessageRouter(
                np.arange(world.sites + 1), active_faults(world), slot, plan.seed
            )
            rounds = Rounds({site: agent}, router)
            for round in range(4):
                rounds.step(round)
            for call in calls:
                call()
            agent.close()


def _new_agent(plan: Plan, site: int) -> Agent:
    policy = request_policy_of(plan)
    assert policy is not None
    return Agent(Neighbourhood(plan.world, site), [policy], plan.forecaster, plan.log, plan.seed)
