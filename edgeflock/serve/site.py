"""A site's actor: its HTTP proxy, and the policy that decides what the proxy stores."""

import asyncio
import logging
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from ray.exceptions import RayError

from edgeflock.agents.agent import TaskResult
from edgeflock.crypto.tls import server_context
from edgeflock.model.errors import InputError
from edgeflock.serve.config import SiteConfig
from edgeflock.serve.control import Assignment, Status, Update
from edgeflock.serve.item_index import ItemIndex, SizedItem
from edgeflock.serve.node import SILENCE_SECONDS, NodeActor
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.server import ProxyServer
from edgeflock.serve.proxy.sources.peers import PeerAddress
from edgeflock.serve.request_policy import RequestPolicyRunner, compile_kernels, request_policy_of
from edgeflock.serve.slot_policy import SlotPolicyRunner, outcome

WARMING_SECONDS = 600
"""For this long after the sites change, a miss is looked up at the peers under any policy."""
SAVE_SECONDS = 60
"""How often a per-request policy's state is saved, besides when the site stops."""
COMPILE_SECONDS = 40
"""How long a site waits for its policy's kernels before it starts serving without the policy."""
_LOCK_SECONDS = 8
_log = logging.getLogger(__name__)


class SiteActor(NodeActor):
    """One site. The service calls `open`, then `sync` a few times a second, and at last `close`."""

    _lock: FileLock | None = None
    _by_slot: SlotPolicyRunner
    _by_request: RequestPolicyRunner | None = None
    """Set once a per-request policy is running."""

    async def open(self, assignment: Assignment, config: SiteConfig, sites_changed: bool) -> Status:
        """Loads the site's state. It listens only once it knows of purges and revocations."""
        await self._assign(assignment)
        self._config = config
        if not self._opened:
            self._lock = self._lock or _lock(config.folder)
            _allow_many_files()
            _keep_buffers()
            await self._load(config)
            self._port: int | None = None
            self._public = False
            self._opened = True
        self._urls: dict[int, str] = {}
        self._cache.draining = not self._nodes[self._number]
        self._cache.peers.latency_limit = self._plan.world.objective.latency_limit
        if self._by_request:
            await self._work(self._by_request.start, self._plan)
        if sites_changed:
            self._cache.fetcher.warming_until = time.monotonic() + WARMING_SECONDS
        return Status(purges=dict(self._cache.store.purges))

    async def sync(self, update: Update) -> Status | None:
        """None from an actor that has restarted."""
        if not self._opened:
            return None
        store = self._cache.store
        self._proxy.handshakes.revoke(update.revoked)
        if update.purges:
            await store.purge(update.purges)
        if update.urls != self._urls:
            self._urls, names = update.urls, self._plan.world.network.names
            self._cache.peers.set_addresses(
                PeerAddress(names[site], url, self._config.distances[site], not self._nodes[site])
                for site, url in update.urls.items()
                if site != self._number and site < len(names)
            )
        self._listen()
        wanted = await self._unnumbered(self._index.updated(update.additions))
        status, world = self._status(), self._plan.world
        # What all sites ask for at once fits in half the index.
        status.unnumbered = wanted[: max(len(world.items) // (2 * world.sites), 1)]
        status.purges, store.new_purges, status.port = store.new_purges, {}, self._port
        return status

    async def close(self) -> None:
        if self._opened:
            self._opened = False
            await self._proxy.stop_listening()
            await self._stop_planning()
            if self._by_request:
                await self._by_request.flush()
                self._by_request.save()
            await self._cache.close()

    async def names(self, ids: list[int]) -> dict[int, SizedItem]:
        """Names items that a peer's policy has heard of from this site's, and wants to fetch."""
        return self._by_request.names(ids) if self._by_request else {}

    async def _load(self, config: SiteConfig) -> None:
        capacity = float(self._plan.world.network.capacity[self._number])
        wallet, settings, runner = config.wallet, config.settings, None
        if request_policy_of(self._plan):
            runner = RequestPolicyRunner(self._plan, self._number, self._policy_lock)
            # Until the policy runs, the store keeps all that fits, whichever policy stored it.
            settings = replace(settings, keep_misses=True)
        self._cache = SiteCache(wallet, config.authority, config.folder, capacity, settings, runner)
        self._proxy = ProxyServer(wallet, self._cache)
        await self._cache.load()
        if runner:
            starting = self._cache.tasks.start(self._start_policy(runner))
            if (await asyncio.wait([starting], timeout=COMPILE_SECONDS))[0]:
                starting.result()
            else:
                _log.warning(
                    "the policy is being compiled, once. Until then misses are kept by LRU."
                )

    async def _start_policy(self, runner: RequestPolicyRunner) -> None:
        await asyncio.to_thread(compile_kernels, self._plan, self._number)
        async with self._policy_lock:
            await runner.take_over(self._cache)
            runner.start(self._plan)
        self._by_request, self._saved = runner, time.monotonic()

    def _listen(self) -> None:
        """The public port opens one update after the other, when the peers' ports are known."""
        config, where = self._config, self._config.deployment
        if self._port is None:
            first = where.admin_port if config.settings.public else where.port
            with _port_errors(where.bind, port := first + self._number if first else 0):
                self._port = self._proxy.listen(where.bind, port, config.identity)
        elif config.settings.public and not self._public:
            tls = (where.certificate or server_context(config.identity)) if where.tls else None
            with _port_errors(where.bind, port := where.port + self._number):
                self._proxy.listen_publicly(where.bind, port, tls)
            self._public = True

    async def _unnumbered(self, index: ItemIndex) -> list[SizedItem]:
        """Takes on the latest index. Gives the items that the policy needs numbers for."""
        # An agent starts once the items that its site reloaded have been numbered.
        self._numbered, self._index = index is self._index, index
        if self._cache.draining:
            self._cache.log.take()
        if self._cache.draining or request_policy_of(self._plan):
            return []
        if self._numbered:
            return self._by_slot.collect(index)
        self._by_slot = SlotPolicyRunner(self._cache, self._plan, self._number, self._clock)
        return await self._by_slot.reload()

    async def _run_slot(self, slot: int, index: ItemIndex) -> None:
        if self._by_request:
            await self._run_request_policy(self._by_request, slot, index)
        elif request_policy_of(self._plan):
            self._cache.log.take()
        elif self._numbered:
            await self._run_slot_policy(self._by_slot, slot, index)

    async def _run_request_policy(
        self, runner: RequestPolicyRunner, slot: int, index: ItemIndex
    ) -> None:
        await runner.flush()
        earned = outcome(self._cache.log.take()[1], self._plan.world.objective.latency_limit)
        agent, result = await self._work(runner.next_slot, slot, earned)
        self._count(result)
        self._cache.metrics.message_bytes += await self._run_rounds(agent, slot, index)
        # No request may come between the policy's changes and the store's.
        async with self._policy_lock:
            changes = await asyncio.to_thread(runner.prefetch)
            names = runner.names(wanted := changes.item[changes.fill].tolist())
            if unknown := [id for id in wanted if id not in names]:
                for found in await asyncio.gather(*(_names_at(n, unknown) for n in self._peers())):
                    names |= found
            runner.apply(changes, names)
            if time.monotonic() > self._saved + SAVE_SECONDS:
                self._saved = time.monotonic()
                await asyncio.to_thread(runner.save)

    def _peers(self) -> list[Any]:
        """The actors of the other sites that answered in this slot."""
        return [self._nodes[n] for n in self._answering if n < self._plan.world.sites]

    async def _run_slot_policy(self, runner: SlotPolicyRunner, slot: int, index: ItemIndex) -> None:
        await self._work(self._learn_sizes, index)
        agent, result = await self._work(
            runner.next_slot, slot, index, self._sized[1], *runner.take_slot()
        )
        self._count(result)
        self._cache.metrics.message_bytes += await self._run_rounds(agent, slot, index)
        self._cache.place(index.items[item][0] for item in agent.held(0).tolist())

    def _count(self, result: TaskResult | None) -> None:
        if result:
            self._cache.metrics.planning_seconds += result.seconds
            if result.failure:
                self._failed(result.failure)
            else:
                self._cache.metrics.slots["planned"] += 1

    def _failed(self, why: str) -> None:
        self._cache.metrics.slots["failed"] += 1
        super()._failed(why)


async def _names_at(site: Any, ids: list[int]) -> dict[int, SizedItem]:
    try:
        return dict(await asyncio.wait_for(site.names.remote(ids), SILENCE_SECONDS))
    except (RayError, TimeoutError):
        return {}


@contextmanager
def _port_errors(host: str, port: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}, port {port}: {error.strerror}. "
            "Choose another --port, --admin-port or --bind."
        ) from None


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
