"""Answers a GET or HEAD. A hit comes from the store; a miss is fetched here.

`Fetcher._fetch` tries a miss's sources in order: the nearest peer that holds the item, then the
site that the policy routes it through, then the origin. A large item that another site has just
begun to take from the origin is taken from that site's transfer instead.
"""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar
from urllib.parse import quote

from edgeflock.serve.fleet.links import Peer
from edgeflock.serve.proxy.disk.bodies import Entry
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.fill import Filler
from edgeflock.serve.proxy.http.cache_key import item_of
from edgeflock.serve.proxy.http.freshness import SERVER_ERRORS
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.http.response import NotRevalidated, Response, Unavailable
from edgeflock.serve.proxy.policy import PolicyHooks
from edgeflock.serve.proxy.sources.origin_client import OriginClient
from edgeflock.serve.proxy.sources.peers import PeerResponse, Peers
from edgeflock.serve.proxy.sources.transfer import READ_AHEAD, Download, Relay
from edgeflock.serve.proxy.sources.upstream import Upstream
from edgeflock.serve.proxy.tasks import BackgroundTasks

_UNCACHEABLE_PATHS = 4096
LARGE = 1 << 20
"""From this size on, it is worth a round trip to learn whether a peer is fetching the item too."""

Key = TypeVar("Key")
Fetch = asyncio.Future[Response | Unavailable | None]
"""A fetch that others may join. It gives None if its response is not for them."""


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
        self.warming_until = 0.0
        """Until then a miss is looked up at the peers under any policy, as items have moved."""
        self._store = store
        self._policy = policy
        self._peers = peers
        self._origin = origin
        self._count_peer_bytes = count_peer_bytes
        self._tasks = tasks
        self._filler = Filler(store, policy, tasks)
        self._fetches: dict[str, Fetch] = {}
        self._claimed: set[Fetch] = set()
        """Those that peers may be told to join. They wait for no peer's fetch, so that is safe."""
        # Requests for these neither wait for each other nor go to peers.
        self._uncacheable: OrderedDict[tuple[str, bool], None] = OrderedDict()
        # These are stale on arrival, so a copy fetched ahead would spare no one the origin.
        self._never_fresh: OrderedDict[str, None] = OrderedDict()

    def follow(self, policy: PolicyHooks) -> None:
        self._policy = self._filler.policy = policy

    async def get(self, request: CacheRequest) -> Response:
        """Raises `Unavailable` if no one has it."""
        settings = self._origin.settings
        if settings.routing.rule_of(request.path).bypass:
            return await self._from_origin(request, f"{self.label}; fwd=bypass", None)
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
            if response.item not in self._fetches:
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
        path = request.path
        if (response := await self.stored(request)) or request.method != "GET":
            return response
        fetch = self._fetches.get(item_of(path, self._store.vary(path), request.headers))
        if fetch is None or not (fetch.done() or fetch in self._claimed):
            return None
        shared = await asyncio.shield(fetch)
        if (
            isinstance(shared, Response)
            and not _abandoned(fetch)
            and self._may_join(request, shared)
            and shared.item == item_of(path, shared.meta.vary, request.headers)
        ):
            if isinstance(shared.body, Download):
                shared.body.add_reader()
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
            self._policy.hit(request, entry.item, entry.size, entry.meta)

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
        if request.cause is Cause.FORWARDED and self._policy.via(path, self._peers.reachable()):
            return await self._fetch(request)
        # The first wait may show that the response varies, and the second is for the right one.
        for _ in range(2):
            item = item_of(path, vary, request.headers)
            if (fetch := self._fetches.get(item)) is None or _abandoned(fetch):
                return await self._lead(item, request)
            shared = await asyncio.shield(fetch)
            if isinstance(shared, Unavailable):
                raise Unavailable(*shared.args)
            if shared is None or not self._may_join(request, shared):
                break
            if shared.item == item_of(path, vary := shared.meta.vary, request.headers):
                if isinstance(shared.body, Download):
                    shared.body.add_reader()
                await self._filler.count(request, shared)
                if isinstance(shared.body, Download) and shared.body.ended.is_set():
                    self._fill_later(request, shared)
                return shared._replace(cache_status=f"{shared.cache_status}; collapsed")
        return await self._hit(request) or await self._fetch(request)

    def _may_join(self, request: CacheRequest, shared: Response) -> bool:
        meta, body = shared.meta, shared.body
        if isinstance(body, Download) and not body.whole:
            start = request.span.indices(meta.size)[0] if request.span and meta.size else 0
            if body.ended.is_set() or start > body.written + READ_AHEAD:
                return False
        usable = meta.fresh(time.time()) and meta.shared_with(request)
        return usable and not self._store.purged(request.path, meta)

    async def _lead(self, item: str, request: CacheRequest) -> Response:
        """Fetches, for this request and for those that come meanwhile."""
        fetch = self._fetches[item] = asyncio.get_running_loop().create_future()
        shared: Response | Unavailable | None = None
        try:
            response = await self._fetch(request)
            if response.meta.shareable and isinstance(response.body, bytes | Download):
                shared = response
            return response
        except Unavailable as error:
            shared = error
            raise
        finally:
            fetch.set_result(shared)
            self._claimed.discard(fetch)
            if isinstance(shared, Response) and isinstance(shared.body, Download):
                arriving, meta = self._peers.directory.arriving, shared.meta
                arriving(request.path, meta.born + meta.lifetime)
                ended = self._tasks.start(shared.body.ended.wait())
                ended.add_done_callback(lambda _: arriving(request.path, None))
                ended.add_done_callback(lambda _: self._forget(item, fetch))
            else:
                self._forget(item, fetch)

    def _forget(self, item: str, fetch: Fetch) -> None:
        if self._fetches.get(item) is fetch:
            del self._fetches[item]

    async def _fetch(self, request: CacheRequest) -> Response:
        """Fetches a miss: from a peer that holds it, through another site, or from the origin."""
        stale, kind = self._store.find(request), (request.path, request.has_credentials)
        useless = kind in self._uncacheable or request.path in self._never_fresh
        renewing = stale and self._served_at_once(stale.meta, time.time())
        if request.cause is Cause.BACKGROUND and useless and not renewing:
            raise Unavailable("a copy could not be reused")
        why = "stale" if stale else "vary-miss" if self._store.vary(request.path) else "uri-miss"
        forward = f"{self.label}; fwd={why}"
        response = None
        if kind not in self._uncacheable:
            response = await self._from_other_site(request, forward)
        response = response or await self._from_origin(request, forward, stale)
        if response.meta.shareable:
            self._uncacheable.pop(kind, None)
            self._never_fresh.pop(request.path, None)
            if not self._served_at_once(response.meta, response.meta.asked):
                _remember(self._never_fresh, request.path)
            if isinstance(response.body, Relay) and response.body.upstream.partial:
                self._fill_later(request, response)
        elif response.meta.status < 400 and not request.no_store:
            _remember(self._uncacheable, kind)
        return response

    def _served_at_once(self, meta: Metadata, now: float) -> bool:
        allowed = self._origin.settings.stale_while_revalidate
        return meta.fresh(now) or meta.usable_stale("stale-while-revalidate", allowed, now)

    async def _from_other_site(self, request: CacheRequest, forward: str) -> Response | None:
        # The site that forwarded a request has looked already.
        looks = self._policy.cooperate and request.cause is not Cause.FORWARDED
        holders = self._peers.holders
        response = await self._from_holders(request, forward, holders(request)) if looks else None
        response = response or await self._through_site(request, forward)
        if response or looks:
            return response
        # Under any policy, what has a new owner need not come from the origin again.
        moved = holders(request, only_draining=time.monotonic() >= self.warming_until)
        return await self._from_holders(request, forward, moved)

    async def _from_holders(
        self, request: CacheRequest, forward: str, peers: list[Peer]
    ) -> Response | None:
        for peer in peers:
            with suppress(Unavailable):
                answer = await _whole_if_changed(partial(self._peers.look_up, peer), request)
                if answer and (response := await self._from_peer(request, forward, answer)):
                    return response
        return None

    async def _through_site(self, request: CacheRequest, forward: str) -> Response | None:
        if request.cause is Cause.FORWARDED:
            return None
        reachable = self._peers.reachable()
        while (site := self._policy.via(request.path, reachable)) is not None:
            peer = reachable.pop(site)
            try:
                answer = await _whole_if_changed(partial(self._peers.forward, peer), request)
            except Unavailable:
                # Perhaps only that site has lost its way to the origin.
                response = await self._from_origin(request, forward, self._store.find(request))
                peer.back_off()
                return response
            if answer:
                with suppress(Unavailable):
                    return await self._from_peer(request, forward, answer)
                break
        return None

    async def _from_peer(
        self, request: CacheRequest, forward: str, answer: PeerResponse
    ) -> Response | None:
        meta, upstream = answer.meta, answer.upstream
        wrong_part = upstream.partial and not meta.satisfies_if_range(request.if_range)
        if wrong_part or (meta.shareable and self._store.purged(request.path, meta)):
            upstream.close()
            return None
        upstream.count = self._count_peer_bytes
        source = "origin" if answer.source == "origin" else "peer"
        response = Response(
            item_of(request.path, meta.vary, request.headers),
            replace(meta, shareable=False) if request.no_store else meta,
            Relay(upstream),
            source,
            f"{answer.cache_status}, {forward}; detail=peer",
            answer.distance,
        )
        reopen = partial(self._origin.reopen, request, meta)
        response = await self._filler.take(request, response, reopen, from_peer=True)
        if isinstance(response.body, Relay) and meta.shareable:
            upstream.from_origin = partial(self._same_version, request, meta)
        return response

    async def _same_version(self, request: CacheRequest, meta: Metadata, span: slice) -> Upstream:
        """That span from the origin, if its validators show that it is of the version in `meta`."""
        now, upstream = await self._origin.get(replace(request, span=span, if_range=None), None)
        assert upstream is not None
        validators = meta.validators()
        strong = validators and not validators.get("If-None-Match", "").startswith("W/")
        if not strong or (now.validators(), now.size) != (validators, meta.size):
            upstream.close()
            raise Unavailable("the body was cut off")
        return upstream

    async def _from_origin(
        self, request: CacheRequest, forward: str, stale: Entry | None
    ) -> Response:
        if request.method != "GET":
            stale = None
        meta, upstream = await self._origin.get(request, stale.meta if stale else None)
        if stale and upstream is None:
            body = await self._store.body(stale) if meta.vary == stale.meta.vary else None
            if not request.no_store:
                self._store.refresh(stale, meta)
            if body is not None:
                self.count_hit(request, stale)
                return Response(stale.item, meta, body, "local", f"{forward}; fwd-status=304")
            meta, upstream = await self._origin.get(request, None)
        assert upstream is not None
        item = item_of(request.path, meta.vary, request.headers)
        if stale and stale.meta.status < 500 and meta.status in SERVER_ERRORS:
            # An error does not take the place of a copy that may stand in for it.
            allowed, now = self._origin.settings.stale_if_error, time.time()
            if stale.meta.usable_stale("stale-if-error", allowed, now) or (
                self._served_at_once(stale.meta, now)
            ):
                meta = replace(meta, shareable=False)
        # A user's own error or private page says nothing about the copy that others share.
        if stale and not meta.shareable and meta.status < 500 and not request.has_credentials:
            self._store.drop(stale)
        if joined := await self._join_claimant(request, forward, meta, upstream):
            return joined
        status = f"{forward}; fwd-status={206 if upstream.partial else meta.status}; detail=origin"
        response = Response(item, meta, Relay(upstream), "origin", status)
        reopen = partial(self._origin.reopen, request, meta)
        return await self._filler.take(request, response, reopen, from_peer=False)

    async def _join_claimant(
        self, request: CacheRequest, forward: str, meta: Metadata, upstream: Upstream
    ) -> Response | None:
        """Gives up a large response of the origin's if a peer that began first can pass it on."""
        whole = request.method == "GET" and not upstream.partial and (meta.size or 0) >= LARGE
        if not (whole and meta.shareable and self._policy.cooperate and meta.fresh(time.time())):
            return None
        key = item_of(request.path, self._store.vary(request.path), request.headers)
        if (fetch := self._fetches.get(key)) is None or fetch.done():
            return None
        self._claimed.add(fetch)
        keep_open = False
        try:
            item = item_of(request.path, meta.vary, request.headers)
            peer, response = await self._peers.directory.claim(item), None
            if peer and self._peers.in_reach(peer, request):
                self._claimed.discard(fetch)
                response = await self._from_holders(request, forward, [peer])
            keep_open = response is None
            return response
        finally:
            if not keep_open:
                upstream.close()

    def _fill_later(self, request: CacheRequest, response: Response) -> None:
        """Fetches the whole of an item that was admitted on a request that did not bring it."""

        async def fill() -> None:
            if request.cause is not Cause.BACKGROUND:
                await self.prefetch(request.in_background())
            self._store.finish_fill(response.item)

        if self._filler.lacks(response):
            self._tasks.start(fill())


async def _whole_if_changed(
    ask: Callable[[CacheRequest], Awaitable[PeerResponse | None]], request: CacheRequest
) -> PeerResponse | None:
    """Asks again without the range if the user's If-Range does not hold."""
    answer = await ask(request)
    if answer and answer.upstream.partial and not answer.meta.satisfies_if_range(request.if_range):
        answer.upstream.close()
        return await ask(replace(request, span=None))
    return answer


def _abandoned(fetch: Fetch) -> bool:
    """Whether its transfer has failed, or has long waited for a user who does not read."""
    shared = fetch.result() if fetch.done() else None
    return isinstance(shared, Response) and isinstance(shared.body, Download) and shared.body.dead


def _remember(recent: OrderedDict[Key, None], key: Key) -> None:
    recent[key] = None
    if len(recent) > _UNCACHEABLE_PATHS:
        recent.popitem(last=False)
