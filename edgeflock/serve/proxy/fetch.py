"""Answers a GET or HEAD. A hit comes from the store; a miss is fetched.

`Fetcher.get` serves a fresh copy, or a stale one where RFC 5861 allows it. Otherwise the request
joins a fetch under way (`collapsing.py`), or starts one (`miss.py`). Paths whose responses could
not be reused are remembered, so that their requests neither wait for each other nor go to peers.
"""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar
from urllib.parse import quote

from edgeflock.serve.proxy.collapsing import SharedFetches
from edgeflock.serve.proxy.disk.bodies import Entry
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.fill import Filler
from edgeflock.serve.proxy.http.cache_key import item_of
from edgeflock.serve.proxy.http.freshness import SERVER_ERRORS
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.http.response import NotRevalidated, Response, Unavailable
from edgeflock.serve.proxy.miss import MissSources
from edgeflock.serve.proxy.policy import PolicyHooks
from edgeflock.serve.proxy.sources.origin_client import OriginClient
from edgeflock.serve.proxy.sources.peers import Peers
from edgeflock.serve.proxy.sources.transfer import Download, Relay
from edgeflock.serve.proxy.tasks import BackgroundTasks

_UNCACHEABLE_PATHS = 4096
Key = TypeVar("Key")


class Fetcher:
    """Finds the response to a request, and lets requests for one item share one fetch."""

    def __init__(
        self,
        site: str,
        store: Store,
        policy: PolicyHooks,
        peers: Peers,
        origin: OriginClient,
        count_peer_bytes: Callable[[int], object],
        tasks: BackgroundTasks,
    ) -> None:
        self.label = f'"{quote(site, safe=" ")}"'
        """The site's name in Cache-Status, as a string of RFC 8941."""
        self._store = store
        self._peers = peers
        self._origin = origin
        self._tasks = tasks
        self._filler = Filler(store, policy, tasks)
        self._shared = SharedFetches(store, peers.directory, tasks)
        self.sources = MissSources(
            store, peers, origin, self._filler, self._shared, count_peer_bytes, self.count_hit
        )
        self._uncacheable: OrderedDict[tuple[str, bool], None] = OrderedDict()
        # These are stale on arrival, so a copy fetched ahead would spare no one the origin.
        self._never_fresh: OrderedDict[str, None] = OrderedDict()

    def follow(self, policy: PolicyHooks) -> None:
        self._filler.policy = policy

    async def get(self, request: CacheRequest) -> Response:
        """Raises `Unavailable` if no one has it."""
        settings = self._origin.settings
        if settings.routing.rule_of(request.path).bypass:
            return await self.sources.from_origin(request, f"{self.label}; fwd=bypass", None)
        held = self._store.find(request) is not None
        if held and (response := await self._hit(request)):
            return response
        if (
            held
            and request.cause is not Cause.BACKGROUND
            and (
                response := await self._stale(
                    request, "stale-while-revalidate", settings.stale_while_revalidate, "hit"
                )
            )
        ):
            if response.item not in self._shared:
                self._tasks.start(self.prefetch(request.in_background()))
            return response
        on_error = partial(self._stale, request, "stale-if-error", settings.stale_if_error)
        try:
            response = await self._collapsed(request)
        except Unavailable as error:
            if stale := await on_error("fwd=stale"):
                return stale
            if (entry := self._store.find(request)) and entry.meta.must_revalidate:
                raise NotRevalidated(*error.args) from None
            raise
        status = response.meta.status
        if status in SERVER_ERRORS and (stale := await on_error(f"fwd=stale; fwd-status={status}")):
            response.close()
            return stale
        return response

    async def stored(self, request: CacheRequest) -> Response | None:
        """The fresh stored response, without counting as a use of it."""
        entry = self._store.find(request)
        if entry is None or not entry.meta.fresh(time.time()):
            return None
        return await self._from_store(request, entry, "hit")

    async def for_peer(self, request: CacheRequest) -> Response | None:
        """The fresh stored response, or else the one that is arriving. It starts no fetch."""
        if (response := await self.stored(request)) or request.method != "GET":
            return response
        if shared := await self._shared.arriving_for_peer(request):
            status = f"{self.label}; fwd=uri-miss; collapsed"
            return shared._replace(source="arriving", cache_status=status)
        return await self.stored(request)

    def never_stores(self, request: CacheRequest) -> bool:
        """Whether the last response to such a request could not be shared, and none is stored."""
        known = (request.path, request.has_credentials) in self._uncacheable
        return known and self._store.find(request) is None

    async def prefetch(self, request: CacheRequest) -> None:
        """Fetches an item into the store, unless it cannot be had or kept."""
        with suppress(Unavailable):
            response = await self.get(request)
            response.close()
            if isinstance(response.body, Download):
                await response.body.ended.wait()

    def count_hit(self, request: CacheRequest, entry: Entry) -> None:
        if request.method == "GET" and request.cause is not Cause.BACKGROUND:
            self._store.touch(entry)
            self._filler.policy.hit(request, entry.item, entry.size, entry.meta)

    async def _hit(self, request: CacheRequest) -> Response | None:
        response = await self.stored(request)
        if response and (entry := self._store.entries.get(response.item)):
            self.count_hit(request, entry)
        return response

    async def _stale(
        self, request: CacheRequest, directive: str, default: float, outcome: str
    ) -> Response | None:
        """The stale stored response, if that directive of RFC 5861 allows it."""
        entry, now = self._store.find(request), time.time()
        if entry is None or not entry.meta.usable_stale(directive, default, now):
            return None
        ttl = math.floor(entry.meta.born + entry.meta.lifetime - now)
        if response := await self._from_store(request, entry, f"{outcome}; ttl={ttl}"):
            self.count_hit(request, entry)
        return response

    async def _from_store(
        self, request: CacheRequest, entry: Entry, outcome: str
    ) -> Response | None:
        body = await self._store.body(entry) if request.method == "GET" else b""
        if body is None:
            return None
        return Response(entry.item, entry.meta, body, "local", f"{self.label}; {outcome}")

    async def _collapsed(self, request: CacheRequest) -> Response:
        """Joins the fetch of the same item that is under way, or else starts one."""
        path, vary = request.path, self._store.vary(request.path)
        if request.method == "HEAD" or (path, request.has_credentials) in self._uncacheable:
            return await self._fetch(request)
        # While two sites disagree on an item's owner, each one's fetch could wait for the other's.
        forwarded = request.cause is Cause.FORWARDED
        if forwarded and self._filler.policy.via(path, self._peers.reachable()):
            return await self._fetch(request)
        # The first wait may show that the response varies, and the second is for the right one.
        for _ in range(2):
            item = item_of(path, vary, request.headers)
            if (fetch := self._shared.of(item)) is None:
                return await self._shared.lead(item, path, self._fetch(request))
            shared = await asyncio.shield(fetch)
            if isinstance(shared, Unavailable):
                raise Unavailable(*shared.args)
            if shared is None or not self._shared.may_join(request, shared):
                break
            if shared.item == item_of(path, vary := shared.meta.vary, request.headers):
                if isinstance(shared.body, Download):
                    shared.body.add_reader()
                await self._filler.count(request, shared)
                if isinstance(shared.body, Download) and shared.body.ended.is_set():
                    self._fill_later(request, shared)
                return shared._replace(cache_status=f"{shared.cache_status}; collapsed")
        return await self._hit(request) or await self._fetch(request)

    async def _fetch(self, request: CacheRequest) -> Response:
        """Fetches a miss: from a peer that holds it, through another site, or from the origin."""
        stale, kind = self._store.find(request), (request.path, request.has_credentials)
        useless = kind in self._uncacheable or request.path in self._never_fresh
        renewing = stale and self.sources.served_at_once(stale.meta, time.time())
        if request.cause is Cause.BACKGROUND and useless and not renewing:
            raise Unavailable("a copy could not be reused")
        why = "stale" if stale else "vary-miss" if self._store.vary(request.path) else "uri-miss"
        forward = f"{self.label}; fwd={why}"
        response = None
        if kind not in self._uncacheable:
            response = await self.sources.from_other_site(request, forward)
        response = response or await self.sources.from_origin(request, forward, stale)
        if response.meta.shareable:
            self._uncacheable.pop(kind, None)
            self._never_fresh.pop(request.path, None)
            if not self.sources.served_at_once(response.meta, response.meta.asked):
                _remember(self._never_fresh, request.path)
            if isinstance(response.body, Relay) and response.body.upstream.partial:
                self._fill_later(request, response)
        elif response.meta.status < 400 and not request.no_store:
            _remember(self._uncacheable, kind)
        return response

    def _fill_later(self, request: CacheRequest, response: Response) -> None:
        """Fetches the whole of an item that was admitted on a request that did not bring it."""

        async def fill() -> None:
            if request.cause is not Cause.BACKGROUND:
                await self.prefetch(request.in_background())
            self._store.finish_fill(response.item)

        if self._filler.lacks(response):
            self._tasks.start(fill())


def _remember(recent: OrderedDict[Key, None], key: Key) -> None:
    recent[key] = None
    if len(recent) > _UNCACHEABLE_PATHS:
        recent.popitem(last=False)
