"""A site's actor: its HTTPS proxy, and the agent that decides what the proxy holds."""

import math
import resource
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from edgeflock.agents.agent import Agent, TaskResult
from edgeflock.agents.coordinator_client import CoordinatorClient
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policy import SitePolicy
from edgeflock.crypto.credentials import Wallet
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.errors import InputError
from edgeflock.model.scoring.service import Outcome
from edgeflock.serve.item_index import ItemIndex, SizedItem
from edgeflock.serve.node import REMEMBERED_SLOTS, NodeActor, SlotClock, Status, Update
from edgeflock.serve.proxy.disk.request_log import LoggedRequest
from edgeflock.serve.proxy.server import ProxyServer, ProxySettings
from edgeflock.serve.proxy.sources.peers import PeerAddress

_RECALLED_ROWS = 100_000
_LOCK_SECONDS = 8


@dataclass(frozen=True)
class SiteConfig:
    """What is particular to one site."""

    wallet: Wallet
    authority: str
    identity: bytes
    folder: Path
    host: str
    port: int
    distances: list[float]
    """To each site; infinite where the origin is no further."""
    settings: ProxySettings


class SiteActor(NodeActor):
    _lock: FileLock | None = None

    async def open(
        self, plan: bytes, clock: SlotClock, number: int, nodes: list[Any], post: SiteConfig
    ) -> Status:
        """Loads the site's state. It listens only once it has heard of purges and revocations."""
        if not self._opened:
            self._join(plan, clock, number, nodes)
            self._post = post
            self._lock = self._lock or _lock(post.folder)
            _allow_many_files()
            _keep_buffers()
            capacity = float(self._plan.world.network.capacity[number])
            self._proxy = ProxyServer(
                post.wallet, post.authority, post.folder, capacity, post.settings
            )
            await self._proxy.load()
            self._urls: dict[int, str] = {}
            self._asked: Counter[LoggedRequest] = Counter()
            self._distances: Counter[float] = Counter()
            self._unnumbered: Counter[LoggedRequest] = Counter()
            self._agent: Agent | None = None
            self._opened = True
        return Status(purges=dict(self._proxy.store.purges))

    async def sync(self, update: Update) -> Status | None:
        """None from an actor that has restarted."""
        if not self._opened:
            return None
        proxy, post = self._proxy, self._post
        proxy.handshakes.revoke(update.revoked)
        if update.purges:
            await proxy.store.purge(update.purges)
        if update.urls != self._urls:
            self._urls, names = update.urls, self._plan.world.network.names
            proxy.peers.set_addresses(
                PeerAddress(names[site], url, post.distances[site])
                for site, url in update.urls.items()
                if site != self._number
            )
        if not self._slots:
            try:
                proxy.listen(post.host, post.port, post.identity)
            except OSError as error:
                raise InputError(
                    f"cannot listen on {post.host}, port {post.port}: {error.strerror}. "
                    "Choose another --port or --bind."
                ) from None
        index = self._index.updated(update.additions)
        # An agent starts once the items that its site recalled have been numbered.
        self._ready = index is self._index
        self._index = index
        wanted = self._collect() if self._ready else await self._recall()
        reply = self._status()
        reply.unnumbered = list(islice(wanted, self._share()))
        reply.purges, proxy.store.new_purges = proxy.store.new_purges, {}
        return reply

    async def close(self) -> None:
        if self._slots:
            self._slots.cancel()
        if self._opened:
            self._opened = False
            await self._proxy.close()

    def _share(self) -> int:
        """How many items a site may put forward at once, so that all fit in half a index."""
        world = self._plan.world
        return max(len(world.items) // (2 * world.sites), 1)

    def _collect(self) -> dict[SizedItem, None]:
        """Takes the proxy's latest requests. Gives their items that have no number."""
        asked, distances = self._proxy.log.take()
        self._asked.update(asked)
        self._distances.update(distances)
        known = self._index.numbers
        return {request[1:]: None for request in asked if request[1:] not in known}

    async def _recall(self) -> dict[SizedItem, None]:
        """Reads what a new agent starts from. Gives the items in it, the most needed first."""
        store = self._proxy.store
        self._collect()
        self._asked, self._unnumbered = Counter(), Counter()
        self._held = [(item, e.size) for item, e in store.entries.items() if item in store.placed]
        self._past = await self._proxy.log.latest(_RECALLED_ROWS)
        return dict.fromkeys([*self._held, *(asked[1:] for _, asked, _ in reversed(self._past))])

    async def _play(self, slot: int, index: ItemIndex) -> None:
        if not self._ready:
            return
        asked, distances = self._asked, self._distances
        self._asked, self._distances = Counter(), Counter()
        agent, account = await self._work(self._turn_over, slot, index, asked, distances)
        metrics = self._proxy.metrics
        if account:
            metrics.planning_seconds += account.seconds
            if account.failure:
                self._failed(account.failure)
            else:
                metrics.slots["planned"] += 1
        metrics.message_bytes += await self._exchange(agent, slot, index)
        self._proxy.place(index.items[item][0] for item in agent.held(0).tolist())

    def _failed(self, why: str) -> None:
        self._proxy.metrics.slots["failed"] += 1
        super()._failed(why)

    def _turn_over(
        self, slot: int, index: ItemIndex, asked: Counter[LoggedRequest], distances: Counter[float]
    ) -> tuple[Agent, TaskResult | None]:
        """Ends the agent's last slot with its requests, and opens the next."""
        same = self._sized[0] == index.generation
        self._learn_sizes(index)
        agent, account = self._agent if same else None, None
        # Should this fail, the next slot starts a new agent.
        self._agent = None
        # A request whose item was not numbered in time counts in the next slot.
        asked, late = self._unnumbered + asked, asked
        known = index.numbers
        if agent:
            self._unnumbered = Counter({a: n for a, n in late.items() if a[1:] not in known})
            agent.receive(*self._numbered(asked, index), now=0)
            account = agent.close().get(0)
        else:
            self._unnumbered = asked
            agent = self._new_agent(slot, index)
        agent.open(slot, {0: _outcome(distances, self._plan.world.objective.latency_limit)})
        self._agent = agent
        return agent, account

    def _new_agent(self, slot: int, index: ItemIndex) -> Agent:
        plan = self._plan
        policies = [
            p if isinstance(p, SitePolicy) else CoordinatorClient() for p in plan.policies.values()
        ]
        neighbourhood = Neighbourhood(plan.world, self._number)
        agent = Agent(neighbourhood, policies, plan.forecaster, plan.log, plan.seed)
        with suppress(ValueError):  # What it held may no longer fit.
            agent.caches[0].hold(index.numbers[i] for i in self._held if i in index.numbers)
        slots: defaultdict[int, Counter[LoggedRequest]] = defaultdict(Counter)
        for when, asked, count in self._past:
            slots[self._clock.slot(when)][asked] += count
        # The time that the site was down says nothing about demand, so the slots close up.
        latest = sorted(slots)[-REMEMBERED_SLOTS:]
        for number, past in enumerate(latest, slot - len(latest)):
            agent.log.record(number, *self._numbered(slots[past], index))
        return agent

    def _numbered(
        self, asked: Mapping[LoggedRequest, int], index: ItemIndex
    ) -> tuple[list[bytes], Requests]:
        users: dict[bytes, int] = {}
        sized = self._sized[1]
        rows = [
            (users.setdefault(request.user, len(users)), self._number, item, count)
            for request, count in asked.items()
            if (item := index.numbers.get(request[1:], sized)) < sized
        ]
        return list(users), Requests(*map(ints, np.reshape(rows, (-1, 4)).T))


def _outcome(distances: Mapping[float, int], limit: float) -> Outcome:
    hits = {distance: count for distance, count in distances.items() if distance <= limit}
    far = math.fsum(distance * count for distance, count in hits.items())
    served = float(sum(hits.values()))
    return Outcome(float(sum(distances.values())), served, served * limit - far, far)


def _lock(folder: Path) -> FileLock:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The site of a service that was killed takes a moment to notice.
        (lock := FileLock(folder / "lock")).acquire(timeout=_LOCK_SECONDS)
    except Timeout:
        raise InputError(f"another service is using {folder}. Choose another --state.") from None
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}. Change --state.") from None
    return lock


def _allow_many_files() -> None:
    """Each connection takes a descriptor, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))


def _keep_buffers() -> None:
    """glibc hands back large buffers at once, and TLS would fault in new pages for each piece.

    Freeing one block of this size teaches it to keep those that are smaller.
    """
    bytes(8 << 20)
