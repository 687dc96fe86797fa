"""One site's cache: its store, sources, peers and logs, put together and kept running."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from edgeflock.crypto.credentials import Wallet
from edgeflock.model.network import name_hash
from edgeflock.serve.fleet.directory import Directory
from edgeflock.serve.fleet.links import Fleet
from edgeflock.serve.fleet.purge_log import PurgeLog
from edgeflock.serve.fleet.revocations import Revocations
from edgeflock.serve.proxy.disk.access_log import AccessLog
from edgeflock.serve.proxy.disk.database import SiteDatabase
from edgeflock.serve.proxy.disk.purges import Purge
from edgeflock.serve.proxy.disk.request_log import SiteLog
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.fetch import Fetcher
from edgeflock.serve.proxy.http.cache_key import request_for
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.metrics import Metrics
from edgeflock.serve.proxy.policy import PolicyHooks
from edgeflock.serve.proxy.routing import Routing
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.proxy.sources.origin_client import OriginClient
from edgeflock.serve.proxy.sources.peers import Peers
from edgeflock.serve.proxy.tasks import BackgroundTasks

PREFETCHES = 4
"""Placed items that are fetched at a time."""


class SiteCache:
    """Everything of a proxy but its routes. Make it in a running event loop, then `load` it."""

    def __init__(
        self,
        wallet: Wallet,
        authority: str,
        folder: Path,
        capacity: float,
        settings: ProxySettings,
    ) -> None:
        self.name = name = wallet.credential.name
        self.settings = settings
        self.ready = asyncio.Event()
        """Set once the site has caught up with its peers' purges, or has waited long enough."""
        self.tasks = BackgroundTasks()
        self.database = SiteDatabase(folder, name, settings.routing)
        self.store = Store(folder / "items", self.database, capacity, settings.keep_misses)
        self.log = SiteLog(self.database, settings.log_bytes)
        logs = settings.access_log
        self.access_log = AccessLog(Path(logs), name, self.database) if logs else None
        self.metrics = Metrics(self.store, fetched := Counter[str]())
        # A peer that a miss is routed through may itself wait that long for the origin.
        silence = settings.origin_seconds + 5
        self.fleet = fleet = Fleet(wallet, authority, self.log.keep_contract, silence)
        fleet.set_status(capacity=float(capacity))
        self._note_origins(self.database.earlier_routing)
        self.revocations = Revocations(fleet, folder)
        self.purges = PurgeLog(fleet, self.store, self.database)
        self.peers = Peers(fleet, Directory(fleet, self.store), self.purges)
        self.origin = OriginClient(settings, self.store.vary, self.metrics)
        self.fetcher = Fetcher(
            name,
            self.store,
            PolicyHooks(),
            self.peers,
            self.origin,
            lambda n: fetched.update(peer=n),
            self.tasks,
        )
        self._to_prefetch: dict[str, None] = {}
        self._prefetchers: list[asyncio.Task[None]] = []

    @property
    def draining(self) -> bool:
        """Whether balancers, and the policy's routing, should send it nothing more."""
        return self.fleet.status.draining

    def follow(self, policy: PolicyHooks) -> None:
        """Shows each request to this policy from now on."""
        self.store.on_lost = policy.lost
        self.fetcher.follow(policy)

    async def load(self) -> None:
        await self.store.load()
        await self.purges.load()
        self.revocations.load()
        self.tasks.start(self._write_logs())
        self.tasks.start(self.store.index.keep_writing())

    def reconfigure(self, settings: ProxySettings) -> None:
        """Takes new origins, rules and limits. A host whose origin has changed starts empty."""
        self.origin.configure(settings)
        self.log.most_bytes = settings.log_bytes
        earlier, self.settings = self.settings.routing, settings
        if settings.routing.describe() != earlier.describe():
            self._note_origins(earlier)
            self.store.void_arrivals()
            for entry in list(self.store.entries.values()):
                if not settings.routing.continues(earlier, entry.item):
                    self.store.drop(entry)
            self.store.index.flush()
            self.database.change_routing(settings.routing)

    def place(self, items: Iterable[str]) -> None:
        """Keeps `items` from now on, and fetches those that are not here or are stale."""
        self.store.place(items)
        self._to_prefetch.clear()
        # A peer is given only fresh copies, so one held for peers' sake must be kept fresh.
        self.prefetch(self.store.expired(time.time()) + self.store.missing())

    def prefetch(self, items: Iterable[str]) -> None:
        """Fetches placed items in the background, a few at a time."""
        self._to_prefetch.update(dict.fromkeys(items))
        self._prefetchers = [task for task in self._prefetchers if not task.done()]
        while len(self._prefetchers) < min(PREFETCHES, len(self._to_prefetch)):
            self._prefetchers.append(self.tasks.start(self._prefetch_all()))

    async def purge(self, path: str) -> None:
        """Drops every variant of `path` at every site."""
        await self.purges.purge(Purge("url", (path,)), user_waits=True)

    async def close(self) -> None:
        await self.tasks.stop()
        await self.fleet.close()
        self.origin.close()
        self._flush()
        self.store.index.flush()
        self.database.close()

    def _note_origins(self, earlier: Routing) -> None:
        """Peers that still have origins which this site has left would bring their items back."""
        routing, fleet = self.settings.routing, self.fleet
        keys = (f"//{origin.host}/" if origin.host else "/" for origin in earlier.origins)
        hosts = [*keys, *(f"//{origin.host}/" for origin in routing.origins if origin.host)]
        if any(earlier.origin_of(key) and not routing.continues(earlier, key) for key in hosts):
            fleet.former_origins.add(name_hash(earlier.describe()))
        fleet.former_origins.discard(digest := name_hash(routing.describe()))
        fleet.set_status(origins=digest)

    async def _prefetch_all(self) -> None:
        while self._to_prefetch:
            if (item := self._to_prefetch.popitem()[0]) in self.store.placed:
                request = CacheRequest("GET", *request_for(item), Cause.BACKGROUND)
                await self.fetcher.prefetch(request)
                self.store.finish_fill(item)

    async def _write_logs(self) -> None:
        while True:
            self.log.expire(self.settings.idle_seconds, self.settings.keep_seconds)
            for _ in range(3600):
                await asyncio.sleep(1)
                self._flush()

    def _flush(self) -> None:
        self.log.flush()
        if self.access_log:
            self.access_log.flush()
