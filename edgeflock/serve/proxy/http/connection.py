"""One user's connection, with a fast path that answers plain GETs without aiohttp's request cycle.

The fast path reads only what leaves no doubt: one whole GET without a body, which arrives while
no other request is open. Anything else goes to aiohttp. After bytes that may not end at a request's
end, everything on that connection does, so the two can never disagree about where one starts.

A hit is answered at once. A miss is fetched first, and bytes that come meanwhile wait their turn.
If its reply proves to be more than one write, aiohttp is given the request after all, together with
what has been fetched.
"""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

from aiohttp import web
from multidict import CIMultiDict

from edgeflock.serve.proxy.http.headers import Claims, forwarded_on_miss
from edgeflock.serve.proxy.http.outflow import LEAST_PIECE, Outflow

_REQUEST_LINE = re.compile(rb"GET (/[!-~]*) HTTP/1\.1\r\n")
_HEADER_BLOCK = re.compile(rb"(?:[A-Za-z0-9-]+:[\t -~]*\r\n){1,64}\r\n")
_LONGEST = 8000
_FRAMING = frozenset(("content-length", "transfer-encoding", "upgrade", "expect"))


class PlainHeaders(NamedTuple):
    """The headers of a GET that has no range and no conditions."""

    authorization: str
    public: dict[str, str]
    """As `forwarded_on_miss` gives them, in public mode and with sessions."""
    session: dict[str, str]
    claims: Claims
    as_sent: CIMultiDict[str]


Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class Unsent(NamedTuple):
    """A response that the fast path has fetched, and cannot send. One of the two is called."""

    send: Handler
    abandon: Callable[[], object] = lambda: None


FastReply = bytes | Coroutine[None, None, bytes | Unsent] | None
FastPath = Callable[["Connection", str, PlainHeaders], FastReply]
"""Gives the whole reply to a GET of this target, at once or later. None leaves it to aiohttp."""


class Connection(web.RequestHandler):
    """aiohttp's handler of a connection, with the fast path in front."""

    def __init__(
        self, server: web.Server, outflow: Outflow, fast_path: FastPath | None, **options: Any
    ) -> None:
        super().__init__(server, **options)
        self.outflow = outflow
        self.proven = False
        """Whether it has sent an acceptable request."""
        self.excess = False
        """Whether it came when the listener was full, and is only to be told so."""
        # aiohttp forgets the transport on closing it, when bytes may still be on their way.
        self._wire: asyncio.Transport | None = None
        self._fast_path = fast_path
        self.fetching: asyncio.Task[None] | None = None
        """The fast path's work on a miss."""
        self._held_back = b""
        self._unsent: Unsent | None = None
        self._unanswered = 0
        self._handlers = 0
        self._last_active = time.monotonic()
        # A client sends the same headers with request after request.
        self._block = b""
        self._plain: PlainHeaders | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._wire = cast(asyncio.Transport, transport)
        self._wire.set_write_buffer_limits(LEAST_PIECE // 2)
        super().connection_made(transport)
        # aiohttp keeps these once they are read, and could not read them after a hang-up.
        _ = self.peername, self.ssl_context

    def data_received(self, data: bytes) -> None:
        if self.fetching and self._wire:
            self._held_back += data
            if not self._wire.is_closing():
                self._wire.pause_reading()
            return
        if self._fast_path and data:
            line = _REQUEST_LINE.match(data) if len(data) <= _LONGEST else None
            if line is None or not self._read_headers(data[line.end() :]):
                self._fast_path = None
            elif self._answer(line[1].decode(), data):
                return
            else:
                self._unanswered += 1
        super().data_received(data)

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        if unsent := self.take_unsent():
            unsent.abandon()

    def take_unsent(self) -> Unsent | None:
        """What the fast path has fetched for the request that aiohttp is handling."""
        unsent, self._unsent = self._unsent, None
        return unsent

    def end_fast_path(self) -> None:
        self._fast_path = None

    @contextmanager
    def handling(self) -> Iterator[None]:
        """Surrounds the handling of a request by aiohttp, up to the reply's last byte."""
        self._handlers += 1
        try:
            yield
            self._unanswered -= 1
        finally:
            self._handlers -= 1
            self._last_active = time.monotonic()

    @property
    def closing(self) -> bool:
        return self._wire is not None and self._wire.is_closing()

    def idle_seconds(self, now: float) -> float:
        """For how long it has had no request open and no bytes on their way."""
        if self._wire and self.outflow.look(self._wire, now):
            self._last_active = now
        return 0 if self._handlers or self.fetching else now - self._last_active

    def cut(self) -> None:
        """Ends it at once with an error, and drops what has not been sent."""
        self.outflow.reset_on_close()
        if self._wire and not self._wire.is_closing():
            self._wire.abort()
        else:
            self.outflow.hang_up()

    def _answer(self, target: str, request: bytes) -> bool:
        transport, fast_path = self.transport, self._fast_path
        busy = self._unanswered or self.writing_paused or self.excess
        if busy or not (self._plain and transport and fast_path) or transport.is_closing():
            return False
        if (reply := fast_path(self, target, self._plain)) is None:
            return False
        if isinstance(reply, bytes):
            self._write(transport, reply)
        else:
            self.fetching = self._loop.create_task(self._answer_later(reply, request))
        return True

    async def _answer_later(self, coming: Awaitable[bytes | Unsent], request: bytes) -> None:
        try:
            reply = await coming
        except Exception as error:
            reply = Unsent(partial(_raise, error))
        finally:
            self.fetching = None
        if not (transport := self.transport) or transport.is_closing():
            if isinstance(reply, Unsent):
                reply.abandon()
            return
        if isinstance(reply, bytes):
            self._write(transport, reply)
        else:
            self._unsent = reply
            self._unanswered += 1
            super().data_received(request)
        if held_back := self._held_back:
            self._held_back = b""
            transport.resume_reading()
            self.data_received(held_back)

    def _write(self, transport: asyncio.Transport, reply: bytes) -> None:
        transport.write(reply)
        self.outflow.written += len(reply)
        self._last_active = time.monotonic()

    def _read_headers(self, block: bytes) -> bool:
        """Whether `block` is all the headers of a request that has no body."""
        if block and block == self._block:
            return True
        if not _HEADER_BLOCK.fullmatch(block):
            return False
        lines = (line.partition(":") for line in block[:-4].decode().split("\r\n"))
        headers = CIMultiDict((name.lower(), value.strip()) for name, _, value in lines)
        if not _FRAMING.isdisjoint(headers) or headers.getall("connection", None) not in (
            None,
            ["keep-alive"],
            ["Keep-Alive"],
        ):
            return False
        self._block, self._plain = block, None
        special = any(name == "range" or name.startswith("if-") for name in headers)
        if not special and len(headers.getall("host", ())) == 1:
            authorization = headers.get("authorization", "")
            public, session = (forwarded_on_miss(headers, mode) for mode in (True, False))
            self._plain = PlainHeaders(authorization, public, session, Claims.of(headers), headers)
        return True


async def _raise(error: Exception, _: web.BaseRequest) -> web.StreamResponse:
    raise error
