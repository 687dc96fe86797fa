"""A site's HTTP routes. They check sessions, get responses from the cache, and log requests."""

import logging
import math
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.handshake import HandshakeServer
from edgeflock.crypto.tls import server_context
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.disk.access_log import Client
from edgeflock.serve.proxy.disk.request_log import LoggedRequest
from edgeflock.serve.proxy.http.cache_key import MAX_PATH, MAX_PUBLIC_PATH, checked_path
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.http.connection import Connection, PlainHeaders
from edgeflock.serve.proxy.http.headers import VIA, forwarded_for, joined
from edgeflock.serve.proxy.http.listener import Limits, Listener
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import (
    HttpError,
    Response,
    Unavailable,
    precondition_fails,
    send,
)
from edgeflock.serve.proxy.redirects import followed, relocated
from edgeflock.serve.proxy.sessions import Sessions
from edgeflock.serve.proxy.sources import peer_format
from edgeflock.serve.proxy.writes import write_through

PUBLIC_READY = "/.edgeflock/ready"
"""The one path that a public site answers itself."""
_MAX_HOPS = 8
_log = logging.getLogger(__name__)

Route = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class ProxyServer:
    """Serves a cache on a port that needs sessions and, in public mode, on one that does not."""

    def __init__(self, wallet: Wallet, cache: SiteCache) -> None:
        self.cache = cache
        self.handshakes = HandshakeServer(wallet, session_seconds=cache.settings.session_seconds)
        self._sessions = Sessions(self.handshakes, cache.log, cache.metrics)
        self._path_limit = MAX_PUBLIC_PATH if cache.settings.public else MAX_PATH
        self._listeners: list[Listener] = []

    def listen(self, host: str, port: int, identity: bytes) -> int:
        """Opens the port for sessions and peers, and gives it. `identity` is its TLS key pair."""
        handler, tls = partial(self._handle, self._route), server_context(identity)
        listener = Listener(handler, host, port, tls, self._session_hit, self._limits)
        self._listeners.append(listener)
        return listener.port

    def listen_publicly(
        self, host: str, port: int, tls: ssl.SSLContext | CertificateFiles | None
    ) -> int:
        """Opens the port that answers for the origin's own paths, and gives it."""
        handler = partial(self._handle, self._route_public)
        context = tls.context() if isinstance(tls, CertificateFiles) else tls
        listener = Listener(handler, host, port, context, self._public_hit, self._limits)
        self._listeners.append(listener)
        if isinstance(tls, CertificateFiles):
            self.cache.tasks.start(tls.keep_loaded(listener))
        return listener.port

    async def stop_listening(self, grace_seconds: float = 4.0) -> None:
        """The public port closes first, since its requests may still need the peers' one."""
        while self._listeners:
            await self._listeners[-1].close(grace_seconds / len(self._listeners))
            self._listeners.pop()

    def _limits(self) -> Limits:
        return self.cache.settings.limits()

    async def _handle(self, route: Route, request: web.BaseRequest) -> web.StreamResponse:
        try:
            if isinstance(request.protocol, Connection) and request.protocol.excess:
                full = HttpError(503, "the site has too many connections", **{"Retry-After": "1"})
                full.response.force_close()
                raise full
            try:
                return await route(request)
            except Unavailable as error:
                status = {"Cache-Status": f"{self.cache.fetcher.label}; fwd=miss"}
                raise HttpError(error.status, error, **status) from None
        except HttpError as error:
            self.cache.metrics.refused[str(error.response.status)] += 1
            if (log := self.cache.access_log) and route == self._route_public:
                client, target = _client(request), request.raw_path
                log.note(client, request.method, target, error.response.status, 0, 0, "none")
            return error.response
        except Exception:
            _log.exception("a request failed")
            raise

    async def _route_public(self, request: web.BaseRequest) -> web.StreamResponse:
        self._keep_open(request.protocol)
        cache, target = self.cache, request.raw_path
        if target == PUBLIC_READY:
            return self._readiness(request)
        if joined(request.headers, "Via").count(VIA) >= _MAX_HOPS:
            raise HttpError(508, "the origin leads back to this service")
        # A target may be a whole URL. Its host is ignored: there is one origin.
        if target.lower().startswith(("http://", "https://")):
            target = f"/{target.partition('://')[2].partition('/')[2]}"
        path = self._path(target)
        cached = await self._from_cache(request, path)
        response = relocated(
            cached or await write_through(request, path, cache), path, cache.origin
        )
        reply, sent = await send(request, response, evaluate=cached is not None)
        self._note(b"", _client(request), request.method, path, response, reply.status, sent)
        return reply

    async def _from_cache(self, request: web.BaseRequest, path: str) -> Response | None:
        """The cache's response to a public request. None if only the origin may answer it."""
        if request.method not in ("GET", "HEAD"):
            return None
        asked = CacheRequest.of(request, path, public=True)
        remote = "://" in self.cache.settings.origin
        # The site has nothing to compare a validator with, and would fetch the whole body for it.
        validating = "If-None-Match" in request.headers or "If-Modified-Since" in request.headers
        if validating and remote and not asked.span and self.cache.fetcher.never_stores(asked):
            return None
        response = await self.cache.fetcher.get(asked)
        # A 412 is the origin server's to give (RFC 9111, section 4.3.2). A folder's is this site.
        refused = response.meta.status == 200 and precondition_fails(request, response.meta)
        if refused and remote:
            response.close()
            return None
        return response

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        cache, target = self.cache, request.raw_path
        if target.startswith("/content/"):
            if _method(request, "GET", "HEAD", "DELETE") == "DELETE":
                self._signed_in(request, "operator")
                path = self._path(target.removeprefix("/content"))
                return web.json_response({"purged": path, "pending": await cache.purge(path)})
            user = self._signed_in(request, "user", "operator")
            path = self._path(target.removeprefix("/content"))
            asked = CacheRequest.of(request, path, public=False)
            response = await followed(asked, cache.fetcher, cache.origin)
            reply, sent = await send(request, response)
            self._note(user, None, request.method, path, response, reply.status, sent)
            return reply
        if target.startswith(("/peer/", "/via/")):
            self._signed_in(request, "site")
            return await self._serve_peer(request)
        if request.path in ("/handshake/hello", "/handshake/contract"):
            _method(request, "POST")
            return web.Response(body=await self._sessions.handshake(request))
        if request.path == "/healthz":
            _method(request, "GET", "HEAD")
            return web.json_response({"status": "ok", "site": cache.name})
        if request.path == "/readyz":
            return self._readiness(request)
        if request.path == "/metrics":
            self._signed_in(request, "operator")
            kind = {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=cache.metrics.render(), headers=kind)
        raise HttpError(404, "content is under /content/")

    async def _serve_peer(self, request: web.BaseRequest) -> web.StreamResponse:
        """`/peer/` answers from the store alone. `/via/` also fetches a miss."""
        cache, (_, route, rest) = self.cache, request.raw_path.split("/", 2)
        path = self._path(f"/{rest}", MAX_PUBLIC_PATH)
        if _method(request, "GET", "HEAD", "DELETE") == "DELETE":
            await cache.store.purge({path: float(request.headers[peer_format.PURGE_TIME])})
            return web.Response(status=204)
        asked = peer_format.decode_request(request, path)
        response = await (cache.fetcher.get if route == "via" else cache.fetcher.stored)(asked)
        if response is None:
            return web.Response(status=404, text="not held here\n")
        whole = response.meta.status != 200
        return (await send(request, peer_format.encode_response(response), evaluate=not whole))[0]

    def _public_hit(
        self, connection: Connection, target: str, headers: PlainHeaders
    ) -> bytes | None:
        if target == PUBLIC_READY:
            return None
        client = None
        if self.cache.access_log:
            address = connection.peername[0] if connection.peername else ""
            client = Client(address, headers.forwarded_for)
        return self._fast_hit(connection, b"", client, CacheRequest("GET", target, headers.public))

    def _session_hit(
        self, connection: Connection, target: str, headers: PlainHeaders
    ) -> bytes | None:
        if not target.startswith("/content/"):
            return None
        try:
            user = self._sessions.check(headers.authorization, "user", "operator").public
        except HttpError:
            return None
        path = target.removeprefix("/content")
        return self._fast_hit(connection, user, None, CacheRequest("GET", path, headers.session))

    def _fast_hit(
        self, connection: Connection, user: bytes, client: Client | None, request: CacheRequest
    ) -> bytes | None:
        """The whole reply, for a fresh 200 in memory. A path that is stored has been checked."""
        cache, now = self.cache, time.time()
        entry = cache.store.find(request) if "#" not in request.path else None
        if entry is None or not (meta := entry.meta).fresh(now) or not meta.passes_unchanged:
            return None
        if (
            entry.size > connection.outflow.piece()
            or (body := cache.store.in_memory(entry)) is None
        ):
            return None
        self._keep_open(connection)
        cache.fetcher.count_hit(request, entry)
        status = f"{cache.fetcher.label}; hit"
        response = Response(entry.item, meta, body, "local", status)
        self._note(user, client, "GET", request.path, response, 200, len(body))
        rest = f"Cache-Status: {status}\r\nAge: {max(int(now - meta.born), 0)}\r\n\r\n"
        return b"".join((meta.encoded, rest.encode(), body))

    def _note(
        self,
        user: bytes,
        client: Client | None,
        method: str,
        path: str,
        response: Response,
        status: int,
        sent: int,
    ) -> None:
        """Counts a request that has been answered, and logs it."""
        cache, meta, source = self.cache, response.meta, response.source
        cache.metrics.requests[source] += 1
        cache.metrics.sent[source] += sent
        size = meta.size or sent
        # What cannot be cached is no demand for a cache.
        if method == "GET" and meta.shareable and status < 400:
            distance = math.inf if source == "origin" else response.distance
            cache.log.note(LoggedRequest(user, response.item, size), distance)
        if cache.access_log:
            who = client or Client(user.hex())
            cache.access_log.note(who, method, path, status, size, sent, source)

    def _readiness(self, request: web.BaseRequest) -> web.Response:
        _method(request, "GET", "HEAD")
        state = {"status": "draining" if self.cache.draining else "ready", "site": self.cache.name}
        status = 503 if self.cache.draining else 200
        return web.json_response(state, status=status, headers={"Cache-Control": "no-store"})

    def _signed_in(self, request: web.BaseRequest, *roles: str) -> bytes:
        """The public key of the request's session."""
        admission = self._sessions.check(request.headers.get("Authorization", ""), *roles)
        self._keep_open(request.protocol)
        return admission.public

    def _keep_open(self, connection: object) -> None:
        for listener in self._listeners:
            listener.keep_open(connection)

    def _path(self, target: str, limit: int | None = None) -> str:
        try:
            return checked_path(target, limit or self._path_limit)
        except ValueError as error:
            raise HttpError(400, error) from None


def _client(request: web.BaseRequest) -> Client:
    return Client(request.remote or "", forwarded_for(request.headers))


def _method(request: web.BaseRequest, *allowed: str) -> str:
    if request.method not in allowed:
        raise HttpError(405, f"use {' or '.join(allowed)}", Allow=", ".join(allowed))
    return request.method
