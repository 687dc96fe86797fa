"""The links between a site and its peers: the one path of all their messages.

A site calls every address that it was given, signs in, and asks for that peer's stream: an endless
response, in which the peer first says how things stand and then sends each change. A site counts as
a peer for as long as its stream is heard. Whatever was learnt from a stream ends with it, and a new
stream starts from the beginning, so nothing has to be repaired after a partition. A site that is
called by a stranger calls back, so one of two sites is enough to list the other.

Questions that need an answer are single requests under the same session.
"""

import asyncio
import logging
import secrets
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import aiohttp
from aiohttp import web

from edgeflock.crypto.credentials import Credential, Wallet
from edgeflock.crypto.handshake import Rejected
from edgeflock.serve.fleet import wire
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.fleet.dialler import Dialler, Target
from edgeflock.serve.fleet.streams import SILENCE_SECONDS, Outbox, frames_of
from edgeflock.serve.fleet.wire import Frame, Status
from edgeflock.serve.proxy.http.listener import RateLimit
from edgeflock.serve.proxy.http.response import HttpError
from edgeflock.serve.proxy.http.site_client import SiteClient, http_session, who_answers
from edgeflock.serve.proxy.tasks import BackgroundTasks

STREAM, CALL = "/fleet/stream", "/fleet/call"
ANSWER_SECONDS = 2.0
"""How long a peer has to begin its answer."""
QUIET_SECONDS = 2.5
"""A peer that has missed two heartbeats is asked nothing, though its link is kept a while yet."""
BACK_OFF_SECONDS = 10.0
"""How long a peer that was too slow is asked nothing."""
MAX_PEERS = 64
FAILURES = (aiohttp.ClientError, OSError, Rejected, RuntimeError)
"""What a request to a peer may raise. The last comes from a client that has just been closed."""
_CALL_BACK = "Edgeflock-Address"
# The transfers from a peer that ended its stream in good order get this long to finish.
_LINGER_SECONDS = 30.0
# This site's own address may pass to another site, as pods' addresses do.
_OWN_ADDRESS_SECONDS = 30.0
_DEPARTED_SECONDS = 3600.0

Kind = TypeVar("Kind", bound=Frame)
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Peer:
    """Another site, and all that its present stream has said."""

    name: str
    client: SiteClient
    status: Status = field(default_factory=Status)
    holdings: dict[int, float] = field(default_factory=dict)
    """Until when each key that it holds is fresh, by the key's hash and this site's clock."""
    applied: dict[str, int] | None = None
    """The last purge of each log that it has applied. It is replaced, and never changed."""
    heard: float = field(default_factory=time.monotonic)
    skipped_until: float = 0.0
    gone: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def alive(self) -> bool:
        return time.monotonic() < self.heard + QUIET_SECONDS and not self.gone.is_set()

    @property
    def answering(self) -> bool:
        """Whether a miss may wait for it."""
        return self.alive and self.skipped_until <= time.monotonic()

    def back_off(self) -> None:
        self.skipped_until = time.monotonic() + BACK_OFF_SECONDS


class Fleet:
    """A site's peers. Each mechanism registers its frames by `on`, `answer` and `greetings`."""

    def __init__(
        self, wallet: Wallet, authority: str, keep: Callable[[bytes], object], patience: float
    ) -> None:
        """`keep` is given each contract. A peer's response may pause for `patience` seconds."""
        self.name = wallet.credential.name
        self.wallet = wallet
        self.run = secrets.token_hex(8)
        """Tells this process from another that has the same identity."""
        self.address: Address | None = None
        """Where peers reach this site."""
        self.status = Status()
        self.peers: dict[str, Peer] = {}
        self.revoked: set[bytes] = set()
        self.former_origins: set[int] = set()
        self.greetings: list[Callable[[], Iterable[Frame]]] = [lambda: [self.status]]
        """Each gives what a new stream begins with."""
        self.on_change: list[Callable[[], object]] = []
        """Each is called when a peer comes, goes or changes its status."""
        self.ignored: Counter[str] = Counter()
        """The frames and messages that were of no use, by the reason."""
        self.tasks = BackgroundTasks()
        self._authority, self._keep, self._patience = authority, keep, patience
        self._handlers: dict[type, Callable[[Peer, Any], object]] = {Status: self._note_status}
        self._answerers: dict[type, Callable[[str, Any], Awaitable[Frame]]] = {}
        self._outboxes: dict[str, Outbox] = {}
        self._calls = RateLimit(1000, 2000)
        self._http = http_session(authority, SILENCE_SECONDS, any_host=True)
        self._dialler = Dialler(self._link, FAILURES, self.tasks)
        self._departed: dict[str, float] = {}
        self._closed = False

    def on(self, kind: type[Kind], handler: Callable[[Peer, Kind], object]) -> None:
        self._handlers[kind] = handler

    def answer(self, kind: type[Kind], answerer: Callable[[str, Kind], Awaitable[Frame]]) -> None:
        """`answerer` is given the asking site's name, and its question."""
        self._answerers[kind] = answerer

    def call_at(self, addresses: Iterable[Address]) -> None:
        """Keeps links to every address of these hosts, and to no others but those that call."""
        self._dialler.call_at(addresses, self.address is not None and ":" in self.address.host)

    @property
    def all_tried(self) -> bool:
        """Whether each address has answered or failed at least once."""
        return self._dialler.listed is not None and all(t.tried for t in self._dialler.targets)

    def missing(self) -> list[str]:
        """The sites that should be peers and are not: by name if they ever answered."""
        names = {target.name or str(target.address) for target in self._dialler.targets}
        return sorted(names.union(map(str, self._dialler.unresolved)) - {self.name, *self.peers})

    def sources(self) -> dict[str, Peer]:
        """The peers that a miss may take content from, by name."""
        return {
            name: peer
            for name, peer in self.peers.items()
            if peer.answering and peer.status.origins not in self.former_origins
        }

    def callers(self) -> set[Address]:
        """Where the peers are that this site does not list, but that list it."""
        unlisted = (
            t for t in self._dialler.targets if t.address not in (self._dialler.listed or ())
        )
        return {target.address for target in unlisted if target.name in self.peers}

    def lately_gone(self) -> list[str]:
        """The sites that were peers within the last hour, listed or not."""
        since = time.monotonic() - _DEPARTED_SECONDS
        self._departed = {name: when for name, when in self._departed.items() if when > since}
        return [name for name in self._departed if name not in self.peers]

    def set_status(self, **changes: object) -> None:
        if (status := self.status.model_copy(update=changes)) != self.status:
            self.status = status
            self.broadcast(status)

    @property
    def is_heard(self) -> bool:
        return bool(self._outboxes)

    def hears_us(self, name: str) -> bool:
        return name in self._outboxes

    def send(self, name: str, frame: Frame) -> None:
        """Adds to the stream that this peer reads, if it is reading."""
        if outbox := self._outboxes.get(name):
            outbox.put(wire.encode(frame))

    def broadcast(self, frame: Frame) -> None:
        data = wire.encode(frame)
        for outbox in self._outboxes.values():
            outbox.put(data)

    async def ask(
        self, peer: Peer, question: Frame, kind: type[Kind], seconds: float = ANSWER_SECONDS
    ) -> Kind | None:
        """The peer's answer. None if it has none in time, or its build lacks the question."""
        with suppress(*FAILURES):
            async with (
                asyncio.timeout(seconds),
                await peer.client.request("POST", CALL, body=wire.encode(question)) as response,
            ):
                if response.status == 200:
                    answer = await _one_frame(response.content)
                    return answer if isinstance(answer, kind) else None
        return None

    async def serve_call(self, request: web.BaseRequest, caller: Credential) -> web.Response:
        if not self._calls.allows(caller.name, time.monotonic()):
            self.ignored["too-many"] += 1
            raise HttpError(429, "too many calls")
        question = await _one_frame(request.content)
        if (answerer := self._answerers.get(type(question))) is None:
            self.ignored["unknown"] += 1
            raise HttpError(400, "this site has no answer to that")
        return web.Response(body=wire.encode(await answerer(caller.name, question)))

    async def serve_stream(
        self, request: web.BaseRequest, caller: Credential
    ) -> web.StreamResponse:
        """Streams to a peer until either stops, or the peer's credential no longer counts."""
        name, outbox = caller.name, Outbox()
        if self._closed or (name not in self._outboxes and len(self._outboxes) >= MAX_PEERS):
            raise HttpError(503, "this site takes no more peers")
        if earlier := self._outboxes.get(name):
            earlier.end()
        self._outboxes[name] = outbox
        with suppress(ValueError):
            given = Address.parse(request.headers.get(_CALL_BACK, ""))
            self._dialler.call_back(name, given.seen_from(request.remote or ""))
        if name not in self.peers:
            self._dialler.hurry()
        try:
            return await outbox.stream(
                request,
                (frame for greeting in self.greetings for frame in greeting()),
                lambda: caller.public not in self.revoked and time.time() < caller.expires,
            )
        finally:
            if self._outboxes.get(name) is outbox:
                del self._outboxes[name]
                self._dialler.call_back(name, None)
                self._changed()

    def renew(self, wallet: Wallet) -> None:
        """Takes a new identity of the same name. Every link is made again under it."""
        self.wallet = wallet
        self._hang_up()

    def leave(self) -> None:
        """Ends the links in good order. Transfers under way go on until `close`."""
        self._closed = True
        self._hang_up()

    async def close(self) -> None:
        self.leave()
        # A link that ends starts one more task, which closes its client.
        for _ in range(2):
            await asyncio.sleep(0)
            await self.tasks.stop()
        await self._http.close()

    def _hang_up(self) -> None:
        for outbox in self._outboxes.values():
            outbox.end()
        self._dialler.hang_up(for_good=self._closed)

    async def _link(self, target: Target) -> None:
        """Reads the stream of whichever site answers there, for as long as it lasts."""
        address = target.address
        name, run = await who_answers(self._http, address.url)
        target.name = name
        if name == self.name and run != self.run:
            raise Rejected(f"it is called {name!r} too. Give each site an identity of its own")
        if name == self.name or name in self.peers:
            target.tried = True
            same = self.peers.get(name)
            await (same.gone.wait() if same else asyncio.sleep(_OWN_ADDRESS_SECONDS))
            return
        client = SiteClient(
            address.url, name, self.wallet, self._authority, self._keep, self._patience
        )
        peer, linger = Peer(name, client), 0.0
        try:
            await self._read_stream(peer, target)
            linger = _LINGER_SECONDS
        except asyncio.CancelledError:
            linger = _LINGER_SECONDS
            raise
        finally:
            peer.gone.set()
            if self.peers.get(name) is peer:
                del self.peers[name]
                self._departed[name] = time.monotonic()
                _log.info("peer %r is gone", name)
                self._changed()
            # Closing the client breaks off a silent peer's bodies, for the origin to finish.
            self.tasks.start(_close_after(client, linger))

    async def _read_stream(self, peer: Peer, target: Target) -> None:
        # Only a site that lists the other asks to be called back, or neither could ever let go.
        listed = self.address and target.address in (self._dialler.listed or ())
        # This takes a connection and a handshake, which a peer that is starting has many of.
        async with asyncio.timeout(2 * SILENCE_SECONDS):
            response = await peer.client.request(
                "GET", STREAM, {_CALL_BACK: str(self.address)} if listed else {}
            )
        async with response:
            if response.status != 200:
                return
            async for body in frames_of(response.content):
                if peer.client.site_key in self.revoked:
                    raise Rejected("its key has been revoked")
                peer.heard = time.monotonic()
                frame = wire.decode(body) if body else None
                if handler := self._handlers.get(type(frame)):
                    handler(peer, frame)
                elif body:
                    self.ignored["unknown"] += 1
                if self.peers.get(peer.name) is not peer:
                    return
                target.tried = True

    def _note_status(self, peer: Peer, status: Status) -> None:
        peer.status = status
        if peer.name not in self.peers and len(self.peers) < MAX_PEERS:
            self.peers[peer.name] = peer
            _log.info("peer %r is linked, at %s", peer.name, peer.client.url)
        self._changed()

    def _changed(self) -> None:
        for notify in self.on_change:
            notify()


async def _one_frame(stream: aiohttp.StreamReader) -> Frame | None:
    with suppress(*FAILURES, web.RequestPayloadError):
        bodies: list[bytes] = []
        async for body in frames_of(stream):
            if bodies:
                return None
            bodies.append(body)
        return wire.decode(bodies[0]) if bodies else None
    return None


async def _close_after(client: SiteClient, seconds: float) -> None:
    try:
        await asyncio.sleep(seconds)
    finally:
        await client.close()
