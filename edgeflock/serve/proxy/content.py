"""Answers a user's request for content, and counts and logs it.

The request's host and target give its key and its rule. A GET or HEAD then goes to the cache,
unless the rule bypasses that; anything else is passed on to the origin. `fast_reply` does the same
for a plain GET without aiohttp, and for a fresh 200 in memory without waiting.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from aiohttp import web

from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.disk.access_log import Answer, Client
from edgeflock.serve.proxy.http.cache_key import MAX_PATH, host_and_target
from edgeflock.serve.proxy.http.connection import Connection, FastReply, PlainHeaders, Unsent
from edgeflock.serve.proxy.http.headers import VIA, Claims, forwarded_on_miss, joined
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import (
    HttpError,
    Response,
    interim_for,
    precondition_fails,
    send,
    send_interim,
    whole_reply,
)
from edgeflock.serve.proxy.redirects import followed, relocated
from edgeflock.serve.proxy.routing import NO_RULE, Route, Rule, UnknownHost
from edgeflock.serve.proxy.writes import write_through

_MAX_HOPS = 8
Served = tuple[str, Metadata, str, float]
"""What is noted of a response: its item, metadata, source and distance."""


class Content:
    """The part of a site's routes that users come for. Sessions have been checked already."""

    def __init__(self, cache: SiteCache) -> None:
        self._cache = cache
        self._hit = f"{cache.fetcher.label}; hit"

    def route(self, request: web.BaseRequest, target: str) -> Route:
        settings = self._cache.settings
        try:
            if len(target) > MAX_PATH and not settings.public:
                raise ValueError(f"a path may have at most {MAX_PATH:,} characters")
            return settings.routing.route(*host_and_target(request.headers.get("Host", ""), target))
        except ValueError as error:
            raise HttpError(421 if isinstance(error, UnknownHost) else 400, error) from None

    async def serve_publicly(self, request: web.BaseRequest) -> web.StreamResponse:
        began, cache, claims = time.monotonic(), self._cache, Claims.of(request.headers)
        if joined(request.headers, "Via").count(VIA) >= _MAX_HOPS:
            raise HttpError(508, "the origin leads back to this service")
        route, cached = self.route(request, request.raw_path), None
        if request.method in ("GET", "HEAD") and not route.rule.bypass:
            headers = forwarded_on_miss(request.headers, public=True)
            headers = self._for_origin(headers, route.rule, request.protocol, claims)
            asked = CacheRequest.of(request, route.key, headers, interim_for(request))
            cached = await self._from_cache(request, asked)
        response = cached or await write_through(
            request, route, self._about_user(request.protocol, claims), cache
        )
        response = relocated(response, route.key, cache.origin)
        reply, sent = await send(request, response, evaluate=cached is not None)
        client = self._client(request.protocol, claims, None)
        self._note(
            b"", client, request.method, route.key, _served(response), reply.status, sent, began
        )
        return reply

    async def serve_session(
        self, request: web.BaseRequest, target: str, user: bytes
    ) -> web.StreamResponse:
        began, cache, claims = time.monotonic(), self._cache, Claims.of(request.headers)
        route, headers = self.route(request, target), forwarded_on_miss(request.headers, False)
        headers = self._for_origin(headers, route.rule, request.protocol, claims)
        asked = CacheRequest.of(request, route.key, headers)
        response = await followed(asked, cache.fetcher, cache.origin)
        reply, sent = await send(request, response)
        client = self._client(request.protocol, claims, user)
        self._note(
            user, client, request.method, route.key, _served(response), reply.status, sent, began
        )
        return reply

    def fast_reply(
        self, connection: Connection, user: bytes | None, target: str, plain: PlainHeaders
    ) -> FastReply:
        """A public request has no `user`."""
        began, cache, now = time.monotonic(), self._cache, time.time()
        routing, key, rule = cache.settings.routing, target, NO_RULE
        # A target that is a stored key has been checked, unless it poses as a variant or a host.
        if not routing.plain or "#" in target or target.startswith("//"):
            try:
                key, _, rule = routing.route(plain.claims.host, target)
            except ValueError:
                return None
        headers = plain.public if user is None else plain.session
        if rule is not NO_RULE or cache.settings.pass_address:
            if rule.bypass:
                return None
            headers = self._for_origin(headers, rule, connection, plain.claims)
        request = CacheRequest("GET", key, headers)
        entry = cache.store.find(request)
        if entry is None or not (meta := entry.meta).fresh(now):
            return self._fast_miss(connection, user, target, plain, headers, began)
        if (body := cache.store.bodies.at_hand(entry)) is None:
            return None
        if reply := whole_reply(meta, body, self._hit, now, connection):
            cache.fetcher.count_hit(request, entry)
            client = self._client(connection, plain.claims, user) if cache.access_log else None
            served = entry.item, meta, "local", 0.0
            self._note(user or b"", client, "GET", key, served, 200, len(body), began)
        return reply

    def _fast_miss(
        self,
        connection: Connection,
        user: bytes | None,
        target: str,
        plain: PlainHeaders,
        headers: dict[str, str],
        began: float,
    ) -> FastReply:
        """Leaves to aiohttp whatever is to be refused, or may not be stored."""
        cache, sent = self._cache, plain.as_sent
        looped = "via" in sent and VIA in joined(sent, "Via")
        no_store = "cache-control" in sent and "no-store" in joined(sent, "Cache-Control").lower()
        if looped or no_store or len(target) > MAX_PATH:
            return None
        try:
            key = cache.settings.routing.route(plain.claims.host, target).key
        except ValueError:
            return None
        client = self._client(connection, plain.claims, user)
        note = partial(self._note, user or b"", client, "GET", key)

        async def answer() -> bytes | Unsent:
            if user is None:
                interim = partial(send_interim, connection, sent)
                asked = CacheRequest("GET", key, headers, interim=interim)
                response = relocated(await cache.fetcher.get(asked), key, cache.origin)
            else:
                asked = CacheRequest("GET", key, headers)
                response = await followed(asked, cache.fetcher, cache.origin)
            meta, body, served = response.meta, response.body, _served(response)
            if whole := whole_reply(meta, body, response.cache_status, time.time(), connection):
                note(served, 200, meta.size or 0, began)
                return whole
            return _unsent(response, partial(note, served, began=began))

        return answer()

    def note_error(self, request: web.BaseRequest, status: int, began: float, public: bool) -> None:
        """Counts a request that the site itself refused or could not answer. Logs a public one."""
        cache, seconds, url = self._cache, time.monotonic() - began, request.raw_path
        cache.metrics.statuses[status] += 1
        cache.metrics.seconds["none"].observe(seconds)
        client = self._client(request.protocol, Claims.of(request.headers), None)
        if public and client and cache.access_log:
            with suppress(HttpError):
                url = self.route(request, url).key
            answer = Answer(request.method, url, status, 0, 0, "none", round(seconds, 6), None)
            cache.access_log.note(client, answer)

    async def _from_cache(self, request: web.BaseRequest, asked: CacheRequest) -> Response | None:
        """The cache's response to a public GET or HEAD. None if only the origin may answer it."""
        fetcher, origin = self._cache.fetcher, self._cache.settings.routing.origin_of(asked.path)
        remote = origin is not None and "://" in origin.urls[0]
        # The site has nothing to compare a validator with, and would fetch the whole body for it.
        validating = "If-None-Match" in request.headers or "If-Modified-Since" in request.headers
        if validating and remote and not asked.span and fetcher.never_stores(asked):
            return None
        response = await fetcher.get(asked)
        # A 412 is the origin server's to give (RFC 9111, section 4.3.2). A folder's is this site.
        refused = response.meta.status == 200 and precondition_fails(request, response.meta)
        if refused and remote:
            response.close()
            return None
        return response

    def _for_origin(
        self, headers: dict[str, str], rule: Rule, connection: web.RequestHandler, claims: Claims
    ) -> dict[str, str]:
        if rule.ignore_cookies:
            headers = rule.without_ignored_cookies(headers)
        if self._cache.settings.pass_address:
            headers = headers | self._about_user(connection, claims)
        return headers

    def _about_user(self, connection: web.RequestHandler, claims: Claims) -> dict[str, str]:
        if not self._cache.settings.pass_address:
            return {}
        balancers, peer = self._cache.settings.balancers, _address(connection)
        own = "https" if connection.ssl_context else "http"
        return {
            "x-forwarded-for": balancers.user(peer, claims.forwarded_for),
            "x-forwarded-proto": balancers.scheme(peer, claims.forwarded_proto, own),
        }

    def _client(
        self, connection: web.RequestHandler, claims: Claims, user: bytes | None
    ) -> Client | None:
        """Who asked, if there is an access log to tell."""
        if not self._cache.access_log:
            return None
        if user is not None:
            return Client(user.hex())
        address = self._cache.settings.balancers.user(_address(connection), claims.forwarded_for)
        return Client(address, claims.forwarded_for)

    def _note(
        self,
        user: bytes,
        client: Client | None,
        method: str,
        key: str,
        served: Served,
        status: int,
        sent: int,
        began: float,
    ) -> None:
        """Counts a request that has been answered, and logs it."""
        cache, (item, meta, source, distance) = self._cache, served
        metrics, seconds, size = cache.metrics, time.monotonic() - began, meta.size or sent
        metrics.requests[source] += 1
        metrics.sent[source] += sent
        metrics.statuses[status] += 1
        metrics.seconds[source].observe(seconds)
        # What cannot be cached is no demand for a cache.
        if method == "GET" and meta.shareable and status < 400:
            cache.log.note((user, item, size), math.inf if source == "origin" else distance)
        if client and cache.access_log:
            ttl = float(meta.lifetime) if meta.shareable else None
            answer = Answer(method, key, status, size, sent, source, round(seconds, 6), ttl)
            cache.access_log.note(client, answer)


def _served(response: Response) -> Served:
    return response.item, response.meta, response.source, response.distance


def _unsent(response: Response, note: Callable[[int, int], None]) -> Unsent:
    """`note` is given the status and the bytes sent."""

    async def send_by_aiohttp(request: web.BaseRequest) -> web.StreamResponse:
        reply, sent = await send(request, response)
        note(reply.status, sent)
        return reply

    def abandon() -> None:
        response.close()
        note(response.meta.status, 0)

    return Unsent(send_by_aiohttp, abandon)


def _address(connection: web.RequestHandler) -> str:
    return connection.peername[0] if connection.peername else ""
