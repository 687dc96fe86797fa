"""A site's HTTP routes. They check sessions, and hand requests for content on."""

import logging
import ssl
import time
from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.handshake import HandshakeServer
from edgeflock.crypto.tls import server_context
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.content import Content
from edgeflock.serve.proxy.http.cache_key import checked_key
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.http.connection import Connection, PlainHeaders
from edgeflock.serve.proxy.http.listener import Handler, Limits, Listener
from edgeflock.serve.proxy.http.response import (
    HttpError,
    Unavailable,
    send,
)
from edgeflock.serve.proxy.sessions import Sessions
from edgeflock.serve.proxy.sources import peer_format

PUBLIC_READY = "/.edgeflock/ready"
"""The one path that a public site answers itself."""
_log = logging.getLogger(__name__)


class ProxyServer:
    """Serves a cache on a port that needs sessions and, in public mode, on one that does not."""

    def __init__(self, wallet: Wallet, cache: SiteCache) -> None:
        self.cache = cache
        self.handshakes = HandshakeServer(wallet, session_seconds=cache.settings.session_seconds)
        self._sessions = Sessions(self.handshakes, cache.log, cache.metrics)
        self._content = Content(cache)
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

    async def _handle(self, route: Handler, request: web.BaseRequest) -> web.StreamResponse:
        began = time.monotonic()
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
            public = route == self._route_public
            if public or request.raw_path.startswith("/content/"):
                self._content.note_error(request, error.response.status, began, public)
            return error.response
        except Exception:
            _log.exception("a request failed")
            raise

    async def _route_public(self, request: web.BaseRequest) -> web.StreamResponse:
        self._keep_open(request.protocol)
        if request.raw_path == PUBLIC_READY:
            return self._readiness(request)
        return await self._content.serve_publicly(request)

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        cache, target = self.cache, request.raw_path
        if target.startswith("/content/"):
            if _method(request, "GET", "HEAD", "DELETE") == "DELETE":
                self._signed_in(request, "operator")
                path = self._content.route(request, target.removeprefix("/content")).key
                return web.json_response({"purged": path, "pending": await cache.purge(path)})
            user = self._signed_in(request, "user", "operator")
            return await self._content.serve_session(request, target.removeprefix("/content"), user)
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
        try:
            path = checked_key(f"/{rest}")
        except ValueError as error:
            raise HttpError(400, error) from None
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
        if reply := self._content.fast_hit(connection, None, target, headers):
            self._keep_open(connection)
        return reply

    def _session_hit(
        self, connection: Connection, target: str, headers: PlainHeaders
    ) -> bytes | None:
        if not target.startswith("/content/"):
            return None
        try:
            user = self._sessions.check(headers.authorization, "user", "operator").public
        except HttpError:
            return None
        self._keep_open(connection)
        return self._content.fast_hit(connection, user, target.removeprefix("/content"), headers)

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


def _method(request: web.BaseRequest, *allowed: str) -> str:
    if request.method not in allowed:
        raise HttpError(405, f"use {' or '.join(allowed)}", Allow=", ".join(allowed))
    return request.method
