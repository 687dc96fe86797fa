"""Chooses where a miss comes from, and hands the body to `Filler`.

The sources are tried in order: the nearest peer that holds the item, then the site that the policy
routes it through, then the origin. A large item that another site has just begun to take from the
origin is taken from that site's transfer instead. `forward` is always the start of the response's
Cache-Status.
"""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from edgeflock.serve.fleet.links import Peer
from edgeflock.serve.proxy.collapsing import SharedFetches
from edgeflock.serve.proxy.disk.bodies import Entry
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.fill import Filler
from edgeflock.serve.proxy.http.cache_key import item_of
from edgeflock.serve.proxy.http.freshness import SERVER_ERRORS
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.http.response import Response, Unavailable
from edgeflock.serve.proxy.sources.origin_client import OriginClient
from edgeflock.serve.proxy.sources.peers import PeerResponse, Peers
from edgeflock.serve.proxy.sources.transfer import Relay
from edgeflock.serve.proxy.sources.upstream import Upstream

LARGE = 1 << 20
"""From this size on, it is worth a round trip to learn whether a peer is fetching the item too."""


class MissSources:
    """The peers and the origin, as one site's misses use them."""

    def __init__(
        self,
        store: Store,
        peers: Peers,
        origin: OriginClient,
        filler: Filler,
        shared: SharedFetches,
        count_peer_bytes: Callable[[int], object],
        count_hit: Callable[[CacheRequest, Entry], None],
    ) -> None:
        """`count_hit` is told of a stale entry that the origin has confirmed."""
        self.warming_until = 0.0
        """Until then a miss is looked up at the peers under any policy, as items have moved."""
        self._store, self._peers, self._origin = store, peers, origin
        self._filler, self._shared = filler, shared
        self._count_peer_bytes, self._count_hit = count_peer_bytes, count_hit

    def served_at_once(self, meta: Metadata, now: float) -> bool:
        allowed = self._origin.settings.stale_while_revalidate
        return meta.fresh(now) or meta.usable_stale("stale-while-revalidate", allowed, now)

    async def from_other_site(self, request: CacheRequest, forward: str) -> Response | None:
        # The site that forwarded a request has looked already.
        looks = self._filler.policy.cooperate and request.cause is not Cause.FORWARDED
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
        while (site := self._filler.policy.via(request.path, reachable)) is not None:
            peer = reachable.pop(site)
            try:
                answer = await _whole_if_changed(partial(self._peers.forward, peer), request)
            except Unavailable:
                # Perhaps only that site has lost its way to the origin.
                response = await self.from_origin(request, forward, self._store.find(request))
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

    async def from_origin(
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
                self._count_hit(request, stale)
                return Response(stale.item, meta, body, "local", f"{forward}; fwd-status=304")
            meta, upstream = await self._origin.get(request, None)
        assert upstream is not None
        item = item_of(request.path, meta.vary, request.headers)
        if stale and stale.meta.status < 500 and meta.status in SERVER_ERRORS:
            # An error does not take the place of a copy that may stand in for it.
            allowed, now = self._origin.settings.stale_if_error, time.time()
            if stale.meta.usable_stale("stale-if-error", allowed, now) or (
                self.served_at_once(stale.meta, now)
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
        if not (
            whole and meta.shareable and self._filler.policy.cooperate and meta.fresh(time.time())
        ):
            return None
        if (fetch := self._shared.for_request(request)) is None or fetch.done():
            return None
        self._shared.claimed.add(fetch)
        keep_open = False
        try:
            item = item_of(request.path, meta.vary, request.headers)
            peer, response = await self._peers.directory.claim(item), None
            if peer and self._peers.in_reach(peer, request):
                self._shared.claimed.discard(fetch)
                response = await self._from_holders(request, forward, [peer])
            keep_open = response is None
            return response
        finally:
            if not keep_open:
                upstream.close()


async def _whole_if_changed(
    ask: Callable[[CacheRequest], Awaitable[PeerResponse | None]], request: CacheRequest
) -> PeerResponse | None:
    """Asks again without the range if the user's If-Range does not hold."""
    answer = await ask(request)
    if answer and answer.upstream.partial and not answer.meta.satisfies_if_range(request.if_range):
        answer.upstream.close()
        return await ask(replace(request, span=None))
    return answer
