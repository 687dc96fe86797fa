"""One site's HTTPS service. It checks the session, finds the item, and logs the request."""

import asyncio
import logging
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.encoding import MAX_BYTES
from edgeflock.crypto.handshake import SESSION_SECONDS, Admission, HandshakeServer, Rejected
from edgeflock.crypto.tls import server_context
from edgeflock.serve.proxy.disk.database import SiteDatabase
from edgeflock.serve.proxy.disk.request_log import LoggedRequest, SiteLog
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.fetch import Fetcher
from edgeflock.serve.proxy.http.cache_key import clean_path
from edgeflock.serve.proxy.http.listener import Listener, RateLimit
from edgeflock.serve.proxy.http.response import Unavailable, send
from edgeflock.serve.proxy.http.site_client import SiteClient, read_short
from edgeflock.serve.proxy.metrics import Metrics
from edgeflock.serve.proxy.sources.origin import origin_at
from edgeflock.serve.proxy.sources.peers import TIMES, Peers, times
from edgeflock.serve.proxy.tasks import BackgroundTasks

TRANSFERS = 4
"""Placed items that are fetched at a time."""
_DAY = 86_400
_PEER_SILENCE_SECONDS = 5
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ProxySettings:
    """What all the sites of a service have in common."""

    origin: str
    """A URL, or a folder."""
    keep_misses: bool = True
    fresh_seconds: float = 600.0
    session_seconds: float = SESSION_SECONDS
    origin_seconds: float = 30.0
    idle_seconds: float = 180 * _DAY
    keep_seconds: float = 365 * _DAY


class HttpError(Exception):
    def __init__(self, status: int, why: object, **headers: str) -> None:
        self.response = web.Response(status=status, text=f"{why}\n", headers=headers)


class ProxyServer:
    """Make it in a running event loop, then `load`, `listen` and at last `close` it."""

    def __init__(
        self, wallet: Wallet, authority: str, folder: Path, capacity: float, settings: ProxySettings
    ) -> None:
        self.name = wallet.credential.name
        self.handshakes = HandshakeServer(wallet, session_seconds=settings.session_seconds)
        self._settings = settings
        self._tasks = BackgroundTasks()
        self._db = SiteDatabase(folder, self.name, settings.origin)
        self.store = Store(folder / "items", self._db, capacity, settings.keep_misses)
        self.log = SiteLog(self._db)
        self.peers = Peers(
            lambda url, site: SiteClient(
                url, site, wallet, authority, self.log.keep_contract, _PEER_SILENCE_SECONDS
            ),
            self._tasks,
        )
        self._origin = origin_at(settings.origin, settings.origin_seconds, settings.fresh_seconds)
        self._fetcher = Fetcher(
            self.name, self.store, self.peers, self._origin, self._tasks, settings.fresh_seconds
        )
        self.metrics = Metrics(self.store, self._fetcher.fetched)
        self._each_address, self._all_addresses = RateLimit(50, 100), RateLimit(400, 800)
        self._listener: Listener | None = None
        self._wanted: list[str] = []
        self._carriers: list[asyncio.Task[None]] = []

    async def load(self) -> None:
        await self.store.load()
        self._tasks.start(self._keep_journal())

    def listen(self, host: str, port: int, identity: bytes) -> int:
        """Gives the port. `identity` is the TLS key and certificate."""
        self._listener = Listener(self._handle, host, port, server_context(identity))
        return self._listener.port

    def place(self, items: Iterable[str]) -> None:
        """Keeps `items` from now on, and fetches those that are not here or are stale."""
        self.store.place(items)
        # A peer is given only fresh copies, so one held for peers' sake must be kept fresh.
        self._wanted = self.store.expired(time.time()) + self.store.missing()
        self._carriers = [carrier for carrier in self._carriers if not carrier.done()]
        while len(self._carriers) < min(TRANSFERS, len(self._wanted)):
            self._carriers.append(self._tasks.start(self._carry()))

    async def close(self, patience: float = 4.0) -> None:
        if self._listener:
            await self._listener.close(patience)
        await self._tasks.stop()
        await self.peers.close()
        await self._origin.close()
        self.log.flush()
        self._db.close()

    async def _carry(self) -> None:
        while self._wanted:
            await self._fetcher.bring(self._wanted.pop())

    async def _keep_journal(self) -> None:
        while True:
            self.log.expire(self._settings.idle_seconds, self._settings.keep_seconds)
            for _ in range(3600):
                await asyncio.sleep(1)
                self.log.flush()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            return await self._route(request)
        except HttpError as error:
            self.metrics.refused[str(error.response.status)] += 1
            return error.response
        except Exception:
            _log.exception("a request failed")
            raise

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        target = request.raw_path
        if target.startswith("/content/"):
            if _method(request, "GET", "HEAD", "DELETE") == "DELETE":
                self._admitted(request, "operator")
                return await self._purge(_path(target, "/content"))
            user = self._admitted(request, "user", "operator").public
            return await self._serve(request, user, _path(target, "/content"))
        if target.startswith("/peer/"):
            self._admitted(request, "site")
            return await self._serve_peer(request, _path(target, "/peer"))
        if request.path in ("/handshake/hello", "/handshake/contract"):
            _method(request, "POST")
            return web.Response(body=await self._shake_hands(request))
        if request.path == "/healthz":
            _method(request, "GET", "HEAD")
            return web.json_response({"status": "ok", "site": self.name})
        if request.path == "/metrics":
            self._admitted(request, "operator")
            kind = {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=self.metrics.render(), headers=kind)
        raise HttpError(404, "content is under /content/")

    def _admitted(self, request: web.BaseRequest, *roles: str) -> Admission:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        try:
            if scheme.lower() != "bearer":
                raise ValueError
            admission = self.handshakes.admission(bytes.fromhex(token), time.time())
        except (Rejected, ValueError) as error:
            why = error if isinstance(error, Rejected) else "there is no session"
            challenge = {"WWW-Authenticate": "Bearer"}
            raise HttpError(401, f"{why}. `edgeflock login` gives a token.", **challenge) from None
        if admission.role not in roles:
            raise HttpError(403, f"this takes a wallet of role {roles[0]}")
        if self._listener:
            self._listener.keep_open(request)
        return admission

    async def _serve(self, request: web.BaseRequest, user: bytes, path: str) -> web.StreamResponse:
        try:
            answer = await self._fetcher.get(request.method, path, request.headers)
        except Unavailable as error:
            raise HttpError(502, error, **{"Cache-Status": self._fetcher.failed}) from None
        sent = 0

        def count(size: int) -> None:
            nonlocal sent
            sent += size

        try:
            response = await send(request, answer, count)
        finally:
            answer.close()
        self.metrics.requests[answer.source] += 1
        self.metrics.sent[answer.source] += sent
        # What cannot be cached is no demand for a cache.
        if request.method == "GET" and answer.meta.shareable and response.status < 400:
            distance = math.inf if answer.source == "origin" else answer.distance
            self.log.note(LoggedRequest(user, answer.item, answer.meta.size or sent), distance)
        return response

    async def _serve_peer(self, request: web.BaseRequest, path: str) -> web.StreamResponse:
        if _method(request, "GET", "HEAD", "DELETE") == "DELETE":
            await self.store.purge({path: float(request.headers[TIMES])})
            return web.Response(status=204)
        answer = await self._fetcher.local(request.method, path, request.headers)
        if answer is None:
            return web.Response(status=404, text="not held here\n")
        try:
            return await send(request, answer, int, **times(answer.meta))
        finally:
            answer.close()

    async def _purge(self, path: str) -> web.Response:
        now = time.time()
        await self.store.purge({path: now})
        return web.json_response({"purged": path, "pending": await self.peers.purge(path, now)})

    async def _shake_hands(self, request: web.BaseRequest) -> bytes:
        if (request.content_length or 0) > MAX_BYTES:
            raise HttpError(413, f"a handshake message has at most {MAX_BYTES:,} bytes")
        now = time.monotonic()
        if not (
            self._each_address.allows(request.remote, now) and self._all_addresses.allows(0, now)
        ):
            raise HttpError(429, "too many handshakes. Try again shortly.", **{"Retry-After": "1"})
        try:
            message = await read_short(request.content)
            if request.path == "/handshake/hello":
                return self.handshakes.offer(message, time.time())
            grant = self.handshakes.admit(message, time.time())
        except Rejected as error:
            raise HttpError(403, error) from None
        except (OSError, web.RequestPayloadError):
            raise HttpError(400, "the message was cut off") from None
        self.metrics.sessions += 1
        # A full disk must not lock everyone out. The records have reported it.
        await asyncio.gather(
            asyncio.wrap_future(self.log.keep_contract(message)), return_exceptions=True
        )
        return grant


def _method(request: web.BaseRequest, *allowed: str) -> str:
    if request.method not in allowed:
        raise HttpError(405, f"use {' or '.join(allowed)}", Allow=", ".join(allowed))
    return request.method


def _path(target: str, prefix: str) -> str:
    try:
        return clean_path(target.removeprefix(prefix))
    except ValueError as error:
        raise HttpError(400, error) from None
