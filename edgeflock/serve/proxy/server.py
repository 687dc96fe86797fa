"""A site's HTTP routes. They check sessions, and hand requests for content on."""

import logging
import ssl
import time
from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from edgeflock.crypto.credentials import Credential, Wallet
from edgeflock.crypto.handshake import HandshakeServer
from edgeflock.crypto.tls import server_context
from edgeflock.serve.fleet import links
from edgeflock.serve.proxy import admin_routes
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.content import Content
from edgeflock.serve.proxy.disk.purges import Purge
from edgeflock.serve.proxy.http.cache_key import checked_key
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.http.connection import Connection, FastReply, Handler, PlainHeaders
from edgeflock.serve.proxy.http.listener import Limits, Listener
from edgeflock.serve.proxy.http.request import CacheRequest, byte_range
from edgeflock.serve.proxy.http.response import (
    HttpError,
    Response,
    Unavailable,
    send,
)
from edgeflock.serve.proxy.http.site_client import RUN
from edgeflock.serve.proxy.sessions import Sessions
from edgeflock.serve.proxy.sources import peer_format

PUBLIC_READY = "/.edgeflock/ready"
"""The one path that a public site answers itself."""
_POSTED = (links.CALL, "/handshake/hello", "/handshake/contract", "/purge", "/revocations")
_log = logging.getLogger(__name__)


class ProxyServer:
    """Serves a cache on a port that needs sessions and, in public mode, on one that does not."""

    def __init__(self, wallet: Wallet, cache: SiteCache) -> None:
        self.cache = cache
        self.handshakes = HandshakeServer(wallet, session_seconds=cache.settings.session_seconds)
        self.handshakes.revoked = cache.fleet.revoked
        self._sessions = Sessions(self.handshakes, cache.log, cache.metrics)
        self._content = Content(cache)
        self._listeners: list[Listener] = []
        self._with_identity: list[Listener] = []
        """Those that show the certificate of the site's identity."""

    def listen(self, host: str, port: int, identity: bytes) -> int:
        """Opens the port for sessions and peers, and gives it. `identity` is its TLS key pair."""
        handler, tls = partial(self._handle, self._route), server_context(identity)
        listener = Listener(handler, host, port, tls, self._fast_with_session, self._limits)
        self._listeners.append(listener)
        self._with_identity.append(listener)
        return listener.port

    def listen_publicly(
        self, host: str, port: int, tls: bytes | ssl.SSLContext | CertificateFiles | None
    ) -> int:
        """Opens the port for the origin's own paths. `tls` as bytes is the identity's key pair."""
        handler = partial(self._handle, self._route_public)
        own = server_context(tls) if isinstance(tls, bytes) else tls
        context = own.context() if isinstance(own, CertificateFiles) else own
        listener = Listener(handler, host, port, context, self._fast_publicly, self._limits)
        self._listeners.append(listener)
        if isinstance(tls, CertificateFiles):
            self.cache.tasks.start(tls.keep_loaded(listener))
        elif isinstance(tls, bytes):
            self._with_identity.append(listener)
        return listener.port

    def listen_for_metrics(self, host: str, port: int) -> int:
        """Opens a port in plain HTTP that needs no session, and gives it."""
        self._listeners.insert(0, listener := Listener(self._route_plain, host, port, None))
        return listener.port

    def renew(self, wallet: Wallet, identity: bytes) -> None:
        """Takes a new identity for the connections and sessions to come."""
        self.handshakes.wallet, context = wallet, server_context(identity)
        for listener in self._with_identity:
            listener.tls = context

    async def stop_listening(self, grace_seconds: float = 4.0) -> None:
        """The public port closes first, since its requests may still need the peers' one."""
        deadline = time.monotonic() + grace_seconds
        while self._listeners:
            await self._listeners[-1].close(max(deadline - time.monotonic(), 0.01))
            self._listeners.pop()

    def _limits(self) -> Limits:
        return self.cache.settings.limits()

    async def _handle(self, route: Handler, request: web.BaseRequest) -> web.StreamResponse:
        began, connection = time.monotonic(), request.protocol
        assert isinstance(connection, Connection)
        try:
            if connection.excess:
                full = HttpError(503, "the site has too many connections", **{"Retry-After": "1"})
                full.response.force_close()
                raise full
            try:
                unsent = connection.take_unsent()
                return await (unsent.send if unsent else route)(request)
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
                return await admin_routes.purge(Purge("url", (path,)), cache)
            await cache.ready.wait()
            user = self._signed_in(request, "user", "operator").public
            return await self._content.serve_session(request, target.removeprefix("/content"), user)
        if target.startswith(("/peer/", "/via/")):
            self._signed_in(request, "site")
            return await self._serve_peer(request)
        if target == links.STREAM:
            return await cache.fleet.serve_stream(request, self._signed_in(request, "site"))
        if request.path in _POSTED:
            _method(request, "POST")
        if target == links.CALL:
            return await cache.fleet.serve_call(request, self._signed_in(request, "site"))
        if request.path in ("/handshake/hello", "/handshake/contract"):
            return web.Response(body=await self._sessions.handshake(request))
        if request.path in ("/purge", "/revocations", "/metrics"):
            self._signed_in(request, "operator")
        if request.path == "/purge":
            return await admin_routes.purge_as_asked(request, cache)
        if request.path == "/revocations":
            return await admin_routes.take_revocations(request, cache)
        return self._state(request, "content is under /content/")

    async def _route_plain(self, request: web.BaseRequest) -> web.StreamResponse:
        self._keep_open(request.protocol)
        try:
            return self._state(request, "this port has /metrics, /healthz and /readyz")
        except HttpError as error:
            return error.response

    def _state(self, request: web.BaseRequest, otherwise: str) -> web.Response:
        cache = self.cache
        if request.path == "/healthz":
            _method(request, "GET", "HEAD")
            state = {"status": "ok", "site": cache.name}
            return web.json_response(state, headers={RUN: cache.fleet.run})
        if request.path == "/readyz":
            return self._readiness(request)
        if request.path == "/metrics":
            kind = {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=cache.metrics.render(), headers=kind)
        raise HttpError(404, otherwise)

    async def _serve_peer(self, request: web.BaseRequest) -> web.StreamResponse:
        """`/peer/` gives what is stored or arriving. `/via/` also fetches a miss."""
        cache, (_, route, rest) = self.cache, request.raw_path.split("/", 2)
        try:
            path = checked_key(f"/{rest}")
        except ValueError as error:
            raise HttpError(400, error) from None
        _method(request, "GET", "HEAD")
        asked = peer_format.decode_request(
            request.method, path, request.headers, byte_range(request)
        )
        response = await (cache.fetcher.get if route == "via" else cache.fetcher.for_peer)(asked)
        if response is None:
            return web.Response(status=404, text="not held here\n")
        whole = response.meta.status != 200
        return (await send(request, peer_format.encode_response(response), evaluate=not whole))[0]

    def _fast_publicly(self, connection: Connection, target: str, plain: PlainHeaders) -> FastReply:
        if target == PUBLIC_READY:
            return None
        if not connection.proven:
            self._keep_open(connection)
        return self._content.fast_reply(connection, None, target, plain)

    def _fast_with_session(
        self, connection: Connection, target: str, plain: PlainHeaders
    ) -> FastReply:
        try:
            if target.startswith("/content/") and self.cache.ready.is_set():
                user = self._sessions.check(plain.authorization, "user", "operator").public
                if not connection.proven:
                    self._keep_open(connection)
                target = target.removeprefix("/content")
                return self._content.fast_reply(connection, user, target, plain)
            if target.startswith(("/peer/", "/via/")):
                self._sessions.check(plain.authorization, "site")
                self._keep_open(connection)
                key = "/" + target.split("/", 2)[2]
                asked = peer_format.decode_request("GET", key, plain.as_sent)
                return self._fast_for_peer(connection, asked, target.startswith("/via/"))
        except HttpError:
            pass
        return None

    def _fast_for_peer(self, connection: Connection, asked: CacheRequest, via: bool) -> FastReply:
        """A small, fresh item. Its key is a stored one, and so has been checked."""
        store, fetcher = self.cache.store, self.cache.fetcher
        entry = None if "#" in asked.path else store.find(asked)
        if (
            not entry
            or not entry.meta.fresh(time.time())
            or entry.size > connection.outflow.piece()
        ):
            return None
        if via and self.cache.settings.routing.rule_of(asked.path).bypass:
            return None
        if (body := store.bodies.at_hand(entry)) is None:
            return None
        if via:
            fetcher.count_hit(asked, entry)
        response = Response(entry.item, entry.meta, body, "local", f"{fetcher.label}; hit")
        return peer_format.whole_reply(response, body)

    def _readiness(self, request: web.BaseRequest) -> web.Response:
        _method(request, "GET", "HEAD")
        cache = self.cache
        word = "draining" if cache.draining else "ready" if cache.ready.is_set() else "starting"
        state, status = {"status": word, "site": cache.name}, 200 if word == "ready" else 503
        return web.json_response(state, status=status, headers={"Cache-Control": "no-store"})

    def _signed_in(self, request: web.BaseRequest, *roles: str) -> Credential:
        """Whose session the request has."""
        admission = self._sessions.check(request.headers.get("Authorization", ""), *roles)
        self._keep_open(request.protocol)
        return admission.credential

    def _keep_open(self, connection: object) -> None:
        for listener in self._listeners:
            listener.keep_open(connection)


def _method(request: web.BaseRequest, *allowed: str) -> str:
    if request.method not in allowed:
        raise HttpError(405, f"use {' or '.join(allowed)}", Allow=", ".join(allowed))
    return request.method
