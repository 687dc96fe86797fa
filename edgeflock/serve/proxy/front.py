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
from edgeflock.serve.proxy.content import Content
from edgeflock.serve.proxy.disk.journal import Asked, Journal
from edgeflock.serve.proxy.disk.records import Records
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.http.caller import Caller, read_short
from edgeflock.serve.proxy.http.listener import Listener, RateLimit
from edgeflock.serve.proxy.http.naming import clean_path
from edgeflock.serve.proxy.http.reply import Unavailable, send
from edgeflock.serve.proxy.metrics import Metrics
from edgeflock.serve.proxy.sources.origin import origin_at
from edgeflock.serve.proxy.sources.peers import TIMES, Peers, times
from edgeflock.serve.proxy.tasks import Tasks

TRANSFERS = 4
"""Placed items that are fetched at a time."""
_DAY = 86_400
_PEER_SILENCE_SECONDS = 5
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rules:
    """What all the sites of a service have in common."""

    origin: str
    """A URL, or a folder."""
    keep_misses: bool = True
    fresh_seconds: float = 600.0
    session_seconds: float = SESSION_SECONDS
    origin_seconds: float = 30.0
    idle_seconds: float = 180 * _DAY
    keep_seconds: float = 365 * _DAY


class Refusal(Exception):
    def __init__(self, status: int, why: object, **headers: str) -> None:
        self.response = web.Response(status=status, text=f"{why}\n", headers=headers)


class Front:
    """Make it in a running event loop, then `load`, `listen` and at last `close` it."""

    def __init__(
        self, wallet: Wallet, authority: str, folder: Path, capacity: float, rules: Rules
    ) -> None:
        self.name = wallet.credential.name
        self.gate = HandshakeServer(wallet, session_seconds=rules.session_seconds)
        self._rules = rules
        self._tasks = Tasks()
        self._records = Records(folder, self.name, rules.origin)
        self.store = Store(folder / "items", self._records, capacity, rules.keep_misses)
        self.journal = Journal(self._records)
        self.peers = Peers(
            lambda url, site: Caller(
                url, site, wallet, authority, self.journal.keep_contract, _PEER_SILENCE_SECONDS
            ),
            self._tasks,
        )
        self._origin = origin_at(rules.origin, rules.origin_seconds, rules.fresh_seconds)
        self._content = Content(
            self.name, self.store, self.peers, self._origin, self._tasks, rules.fresh_seconds
        )
        self.metrics = Metrics(self.store, self._content.fetched)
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
        self.journal.flush()
        self._records.close()

    async def _carry(self) -> None:
        while self._wanted:
            await self._content.bring(self._wanted.pop())

    async def _keep_journal(self) -> None:
        while True:
            self.journal.expire(self._rules.idle_seconds, self._rules.keep_seconds)
            for _ in range(3600):
                await asyncio.sleep(1)
                self.journal.flush()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            return await self._route(request)
        except Refusal as refusal:
            self.metrics.refused[str(refusal.response.status)] += 1
            return refusal.response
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
        raise Refusal(404, "content is under /content/")

    def _admitted(self, request: web.BaseRequest, *roles: str) -> Admission:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        try:
            if scheme.lower() != "bearer":
                raise ValueError
            admission = self.gate.admission(bytes.fromhex(token), time.time())
        except (Rejected, ValueError) as error:
            why = error if isinstance(error, Rejected) else "there is no session"
            challenge = {"WWW-Authenticate": "Bearer"}
            raise Refusal(401, f"{why}. `edgeflock login` gives a token.", **challenge) from None
        if admission.role not in roles:
            raise Refusal(403, f"this takes a wallet of role {roles[0]}")
        if self._listener:
            self._listener.welcome(request)
        return admission

    async def _serve(self, request: web.BaseRequest, user: bytes, path: str) -> web.StreamResponse:
        try:
            answer = await self._content.get(request.method, path, request.headers)
        except Unavailable as error:
            raise Refusal(502, error, **{"Cache-Status": self._content.failed}) from None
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
        if request.method == "GET" and answer.head.shareable and response.status < 400:
            distance = math.inf if answer.source == "origin" else answer.distance
            self.journal.note(Asked(user, answer.item, answer.head.size or sent), distance)
        return response

    async def _serve_peer(self, request: web.BaseRequest, path: str) -> web.StreamResponse:
        if _method(request, "GET", "HEAD", "DELETE") == "DELETE":
            await self.store.purge({path: float(request.headers[TIMES])})
            return web.Response(status=204)
        answer = await self._content.local(request.method, path, request.headers)
        if answer is None:
            return web.Response(status=404, text="not held here\n")
        try:
            return await send(request, answer, int, **times(answer.head))
        finally:
            answer.close()

    async def _purge(self, path: str) -> web.Response:
        now = time.time()
        await self.store.purge({path: now})
        return web.json_response({"purged": path, "pending": await self.peers.purge(path, now)})

    async def _shake_hands(self, request: web.BaseRequest) -> bytes:
        if (request.content_length or 0) > MAX_BYTES:
            raise Refusal(413, f"a handshake message has at most {MAX_BYTES:,} bytes")
        now = time.monotonic()
        if not (
            self._each_address.allows(request.remote, now) and self._all_addresses.allows(0, now)
        ):
            raise Refusal(429, "too many handshakes. Try again shortly.", **{"Retry-After": "1"})
        try:
            message = await read_short(request.content)
            if request.path == "/handshake/hello":
                return self.gate.offer(message, time.time())
            grant = self.gate.admit(message, time.time())
        except Rejected as error:
            raise Refusal(403, error) from None
        except (OSError, web.RequestPayloadError):
            raise Refusal(400, "the message was cut off") from None
        self.metrics.sessions += 1
        # A full disk must not lock everyone out. The records have reported it.
        await asyncio.gather(
            asyncio.wrap_future(self.journal.keep_contract(message)), return_exceptions=True
        )
        return grant


def _method(request: web.BaseRequest, *allowed: str) -> str:
    if request.method not in allowed:
        raise Refusal(405, f"use {' or '.join(allowed)}", Allow=", ".join(allowed))
    return request.method


def _path(target: str, prefix: str) -> str:
    try:
        return clean_path(target.removeprefix(prefix))
    except ValueError as error:
        raise Refusal(400, error) from None
