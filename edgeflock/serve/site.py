"""A live site: one object that needs a `SiteConfig`, and no other process.

It is a cache with its HTTP routes (`proxy/`), its links to its peers (`fleet/`), and the planner
that runs its policy. `edgeflock site` runs one in a plain process, and `edgeflock serve` runs each
in a Ray actor. It opens its port for peers first, and lets users in once it has caught up with the
purges and revocations of the peers that answer.
"""

import asyncio
import gc
import logging
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from edgeflock.crypto.encoding import Rejected
from edgeflock.model.errors import InputError
from edgeflock.model.kernel import take_turns_compiling
from edgeflock.serve.config import SiteConfig
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.planner import CoordinatorPlanner, Planner
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.server import ProxyServer
from edgeflock.serve.request_policy import RequestPlanner
from edgeflock.serve.site_metrics import SiteMetrics
from edgeflock.serve.slot_policy import SlotPlanner

PEERS_SECONDS = 2.5
"""How long a site that starts waits for its peers to answer."""
CATCH_UP_SECONDS = 30.0
"""How long it then waits for the purges that they have shown it to lack."""
COMPILE_SECONDS = 40.0
"""How long a site waits for its policy's kernels before it starts serving without the policy."""
WARMING_SECONDS = 600.0
"""For this long after the sites change, a miss is looked up at the peers under any policy."""
_LOCK_SECONDS = 8
_PARTIAL_COLLECTIONS = 1000
"""Between two full collections of garbage. Python's default is 10."""
_log = logging.getLogger(__name__)


class LiveSite:
    """Call `open`, then `start`, `reconfigure` at any time after, and at last `close`."""

    cache: SiteCache
    proxy: ProxyServer
    planner: Planner
    metrics: SiteMetrics

    def __init__(self, config: SiteConfig, cure: str) -> None:
        """`cure` tells a user how to choose another port or state folder."""
        self.config = config
        self.peer_port = self.user_port = self.metrics_port = 0
        self._cure = cure
        self._lock: FileLock | None = None
        self._opened = False

    async def open(self) -> None:
        """Loads the site's state, starts its policy, and listens for its peers."""
        config, identity, settings = self.config, self.config.identity, self.config.settings
        self._lock = await asyncio.to_thread(_lock, config.folder, self._cure)
        if config.planning.by_request:
            # Until the policy runs, the store keeps all that fits, whichever policy stored it.
            settings = replace(settings, keep_misses=True)
        self.cache = cache = SiteCache(
            identity.wallet, identity.authority, config.folder, config.capacity, settings
        )
        self.proxy = ProxyServer(identity.wallet, cache)
        kind = RequestPlanner if config.planning.by_request else SlotPlanner
        self.planner = (CoordinatorPlanner if config.coordinator else kind)(config.planning, cache)
        self.metrics = SiteMetrics(cache, lambda: self.config)
        self._opened = True
        cache.fleet.set_status(coordinator=config.coordinator, draining=config.draining)
        await cache.load()
        await self._revoke(config.revocations)
        with self._port_errors(config.peer_listen):
            self.peer_port = self.proxy.listen(*config.peer_listen, identity.tls)
        cache.fleet.address = config.peer_listen._replace(port=self.peer_port)
        cache.fleet.call_at(config.peers)
        if config.metrics_listen:
            with self._port_errors(config.metrics_listen):
                self.metrics_port = self.proxy.listen_for_metrics(*config.metrics_listen)
        cache.tasks.start(self.metrics.warn_of_expiry())
        self.planner.start()

    async def start(self, policy_seconds: float = COMPILE_SECONDS) -> None:
        """Lets users in, once it has heard its peers and its policy runs, or has waited enough."""
        config, cache, fleet = self.config, self.cache, self.cache.fleet
        began, store = time.monotonic(), cache.store
        await _until(lambda: fleet.all_tried, began + PEERS_SECONDS)
        if config.planning.by_request and not await _until(
            self.planner.started.is_set, began + policy_seconds
        ):
            _log.warning(
                "the policy is being compiled or loaded. Until then misses are kept by LRU."
            )
        await _until(
            lambda: not (cache.revocations.behind or (store.entries and cache.purges.behind)),
            time.monotonic() + CATCH_UP_SECONDS,
        )
        if store.entries and fleet.missing() and not fleet.peers:
            _log.warning(
                "no peer answers. Until one does, items that were purged while this site was down "
                "may be served."
            )
        # A new site owns items that others hold.
        routes = getattr(config.planning.policy, "routes", False)
        if routes and not store.entries and any(peer.holdings for peer in fleet.peers.values()):
            self.warm()
        if config.listen:
            with self._port_errors(config.listen):
                self.user_port = self._listen_for_users(config.listen)
        cache.ready.set()

    async def reconfigure(self, config: SiteConfig) -> None:
        """Takes up the identity, peers, draining, origins, rules and lifetimes of `config`."""
        old, self.config, cache = self.config, config, self.cache
        if config.identity.wallet.credential != old.identity.wallet.credential:
            self.proxy.renew(config.identity.wallet, config.identity.tls)
            cache.fleet.renew(config.identity.wallet)
        if config.peers != old.peers:
            cache.fleet.call_at(config.peers)
        if config.settings != old.settings:
            cache.reconfigure(config.settings)
        cache.fleet.set_status(draining=config.draining)
        self.planner.reconfigure(config.planning)
        await self._revoke(config.revocations)

    def warm(self) -> None:
        """Items have new owners, so for a while any peer's copy is taken before the origin's."""
        self.cache.fetcher.sources.warming_until = time.monotonic() + WARMING_SECONDS

    async def close(self) -> None:
        """Peers stop asking at once. Requests under way get `stop_seconds`."""
        if self._opened:
            self._opened = False
            self.cache.fleet.leave()
            await self.proxy.stop_listening(self.config.stop_seconds)
            await self.planner.stop()
            await self.cache.close()
        if self._lock:
            self._lock.release()

    def _listen_for_users(self, address: Address) -> int:
        config = self.config
        if not config.settings.public:
            return self.proxy.listen(*address, config.identity.tls)
        tls = (config.certificate or config.identity.tls) if config.tls else None
        return self.proxy.listen_publicly(*address, tls)

    async def _revoke(self, signed: bytes) -> None:
        try:
            if signed:
                await self.cache.revocations.add(signed)
        except Rejected as error:
            _log.warning("the list of revoked keys is left out: %s", error)

    @contextmanager
    def _port_errors(self, address: Address) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot listen on {address.host}, port {address.port}: {error.strerror}. "
                f"{self._cure}"
            ) from None


def tune_process() -> None:
    """Suits the whole process to running one site."""
    # Each connection takes a descriptor, and the usual soft limit is 1,024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))
    # glibc hands back large buffers at once, and TLS would fault in new pages for each piece.
    # Freeing one block of this size teaches it to keep those that are smaller.
    bytes(8 << 20)
    # A request needs the interpreter a few times, and would wait 5 ms for the planner at each.
    sys.setswitchinterval(0.0002)
    _load_numba()
    # A full collection would otherwise walk all that has been imported, while requests wait.
    gc.freeze()
    # It still walks every stored item's entry, and under load would do so every few seconds.
    gc.set_threshold(*gc.get_threshold()[:2], _PARTIAL_COLLECTIONS)


def _load_numba() -> None:
    """As numba loads, it imports scipy's BLAS only to see that it is there, which takes 15 MB.

    It is hidden for that moment. A kernel that does use it imports it when it is compiled.
    """
    hidden = "scipy.linalg" not in sys.modules
    if hidden:
        sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
    try:
        take_turns_compiling()
    finally:
        if hidden:
            del sys.modules["scipy.linalg"]


async def _until(condition: Callable[[], bool], deadline: float) -> bool:
    while not (met := condition()) and time.monotonic() < deadline:
        await asyncio.sleep(0.01)
    return met


def _lock(folder: Path, cure: str) -> FileLock:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The site that was here before may take a moment to end.
        (lock := FileLock(folder / "lock", thread_local=False)).acquire(timeout=_LOCK_SECONDS)
    except Timeout:
        raise InputError(f"another site is using {folder}. {cure}") from None
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}. {cure}") from None
    return lock
