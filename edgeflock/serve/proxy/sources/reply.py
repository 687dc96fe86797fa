"""One response of an HTTP/1.1 server as it arrives, and the connection that it comes on.

llhttp parses it, through httptools. Its body waits here until it is read, and a reader who is slow
stops the connection from taking in more. Once the response is complete, the connection is given
back for another request, or closed if there is any doubt about where the response ended.
"""

import asyncio
import re
import time
import zlib
from collections import deque
from collections.abc import AsyncIterable, Callable
from functools import lru_cache
from typing import cast

import httptools
from multidict import CIMultiDict, istr

from edgeflock.serve.proxy.http.request import Interim
from edgeflock.serve.proxy.http.response import Unavailable

MAX_HEADER_BYTES = 64 << 10
"""The most that all the headers of a response may come to."""
_BUFFERED_BYTES = 64 << 10
"""With this much of a body unread, the connection takes in no more."""
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_TOKEN = re.compile(rb"[\w!#$%&'*+.^`|~-]+")
_TOO_LARGE = f"the origin's headers pass {MAX_HEADER_BYTES >> 10} KiB"


class NoAnswer(Unavailable):
    """The server sent not one byte of a response."""


class Unreachable(NoAnswer):
    """There was no connection, so the server has seen nothing of the request."""


class Untrusted(Unreachable):
    """The server's certificate was refused."""


class HungUp(NoAnswer):
    """The server closed the connection."""


class ServerConnection(asyncio.Protocol):
    """Hands its bytes to the reply that is being read. Bytes at any other time end it."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.reply: Reply | None = None
        self.idle_since = 0.0
        self.writable = asyncio.Event()
        self.writable.set()
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, seconds: float) -> None:
        """Looks at the reply's deadline within that time. One timer serves for many replies."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(seconds, self._look)

    def _look(self) -> None:
        self._timer = None
        if self.reply and (deadline := self.reply.deadline) is not None:
            if (left := deadline - time.monotonic()) > 0:
                self.watch(left)
            else:
                self.reply.time_out()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self.reply:
            self.reply.feed(data)
        else:
            self.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        if self.reply:
            self.reply.disconnected(orderly=exc is None)

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()

    def abort(self) -> None:
        self.reply = None
        if not self.transport.is_closing():
            self.transport.abort()


class Reply:
    """One response. Its status and headers are there once `HttpClient.request` returns."""

    def __init__(
        self,
        connection: ServerConnection,
        keep: Callable[[ServerConnection], None] | None,
        method: str,
        silence: float,
        interim: Interim | None,
        most_header_bytes: int,
    ) -> None:
        """`keep` is given the connection if it ends up fit for another request."""
        self.status = 0
        self.headers: CIMultiDict[str] = CIMultiDict()
        self.deadline: float | None = None
        """Until when the server may be silent, while something is awaited."""
        self._connection: ServerConnection | None = connection
        self._keep = keep
        self._method = method
        self._silence = silence
        self._interim = interim
        self._most_header_bytes = most_header_bytes
        self._fields: list[tuple[bytes, bytes]] = []
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        # Faults that servers commit and that leave no doubt of where a message ends.
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )
        self._head_bytes = 0
        self._chunks: deque[bytes] = deque()
        self._buffered = 0
        self._paused = False
        self._until_close = False
        self._decoder: zlib._Decompress | None = None
        self._complete = False
        self._error: Unavailable | None = None
        self._news: asyncio.Future[None] | None = None
        self._upload: asyncio.Task[None] | None = None
        connection.reply = self

    async def send(self, head: bytes, body: AsyncIterable[bytes] | None, chunked: bool) -> None:
        """Sends the request, and waits for the response's headers. They may precede its end."""
        assert self._connection
        self._connection.transport.write(head)
        if body is not None:
            self._upload = asyncio.create_task(self._send_body(self._connection, body, chunked))
            self._upload.add_done_callback(lambda _: self._wake())
        while not self.status:
            await self._wait()

    async def read(self, most: int) -> bytes:
        """The next bytes of the body, or none at its end. Raises `Unavailable` if it is cut off."""
        if (decoder := self._decoder) is None:
            return await self._read_framed(most)
        try:
            while not (data := decoder.decompress(decoder.unconsumed_tail, most)):
                if decoder.unused_data:
                    raise zlib.error
                if not (coded := await self._read_framed(most)):
                    if not decoder.eof:
                        raise zlib.error
                    break
                if data := decoder.decompress(coded, most):
                    break
        except zlib.error:
            raise Unavailable("the body's transfer coding is damaged") from None
        return data

    def arrived(self) -> bytes | None:
        """The rest of the body, if all of it is here and needs no decoding."""
        if not self._complete or self._decoder:
            return None
        chunks, self._chunks, self._buffered = self._chunks, deque(), 0
        return b"".join(chunks)

    def close(self) -> None:
        if self._connection or not self._complete:
            self._fail(Unavailable("the body was cut off"))

    def time_out(self) -> None:
        kind = Unavailable if self._head_bytes else NoAnswer
        self._fail(kind(f"the origin does not answer within {self._silence:g} s"))

    def feed(self, data: bytes) -> None:
        self._head_bytes += 0 if self.status else len(data)
        assert self._parser
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._keep = None
            self._fail(Unavailable("the origin's response is not valid HTTP"))
        if self._complete:
            self._let_go()
        elif not self.status and self._head_bytes > 2 * self._most_header_bytes:
            self._fail(Unavailable(_TOO_LARGE))
        elif self._buffered >= _BUFFERED_BYTES and self._connection and not self._paused:
            self._paused = True
            self._connection.transport.pause_reading()
        self._wake()

    def disconnected(self, orderly: bool) -> None:
        self._keep = None
        self._complete |= self._until_close and orderly
        self._fail(
            Unavailable("the origin's response was cut off")
            if self._head_bytes
            else HungUp("the origin does not answer")
        )

    # The parser calls these five.

    def on_message_begin(self) -> None:
        if self.status:
            self._keep = None

    def on_header(self, name: bytes, value: bytes) -> None:
        # After the status is set, these are trailers.
        if not self.status:
            self._fields.append((name, value))

    def on_headers_complete(self) -> None:
        if self.status or self._error or not (parser := self._parser):
            return
        status, fields, self._fields = parser.get_status_code(), self._fields, []
        headers = self.headers = CIMultiDict(
            [
                (_name(name), value.strip(b" \t").decode(errors="surrogateescape"))
                for name, value in fields
            ]
        )
        most = self._most_header_bytes
        if self._head_bytes > most and sum(len(name) + len(value) for name, value in fields) > most:
            self._fail(Unavailable(_TOO_LARGE))
        elif status < 200:
            self.headers = CIMultiDict()
            # The site has told its user to continue, and asked for no other protocol.
            if self._interim and status > 101:
                self._interim(status, headers)
        else:
            if not parser.should_keep_alive():
                self._keep = None
            if self._method == "HEAD" or status in (204, 304):
                self._complete = True
            else:
                self._choose_framing()
            self.status = 0 if self._error else status

    def on_body(self, data: bytes) -> None:
        if self._complete or self._error:
            self._keep = None
        else:
            self._chunks.append(data)
            self._buffered += len(data)

    def on_message_complete(self) -> None:
        self._complete = bool(self.status)

    def _choose_framing(self) -> None:
        """Transfer codings end at this hop. Only `chunked` stays named, to show a marked end."""
        if "Transfer-Encoding" not in self.headers:
            self._until_close = "Content-Length" not in self.headers
            return
        codings = ",".join(self.headers.popall("Transfer-Encoding", ())).lower()
        listed = codings.replace(",", " ").split()
        if listed[-1:] == ["chunked"]:
            self.headers["Transfer-Encoding"] = listed.pop()
        else:
            self._until_close = "Content-Length" not in self.headers
        if listed in (["gzip"], ["x-gzip"], ["deflate"]):
            self._decoder = zlib.decompressobj(_GZIP_OR_ZLIB)
        elif listed not in ([], ["identity"]):
            self._fail(Unavailable("the origin uses an unknown transfer coding"))

    async def _read_framed(self, most: int) -> bytes:
        while not self._chunks and not self._complete:
            await self._wait()
        parts = []
        while self._chunks and most:
            if len(part := self._chunks.popleft()) > most:
                self._chunks.appendleft(part[most:])
                part = part[:most]
            parts.append(part)
            most -= len(part)
            self._buffered -= len(part)
        if self._buffered < _BUFFERED_BYTES:
            self._resume_reading()
        return b"".join(parts)

    async def _wait(self) -> None:
        if self._error:
            raise self._error
        self._news = asyncio.get_running_loop().create_future()
        # A server may be silent until it has the whole request.
        if self._connection and not (self._upload and not self._upload.done()):
            self.deadline = time.monotonic() + self._silence
            self._connection.watch(self._silence)
        try:
            await self._news
        finally:
            self.deadline = None

    def _wake(self) -> None:
        if self._news and not self._news.done():
            self.deadline = None
            self._news.set_result(None)

    async def _send_body(
        self, connection: ServerConnection, body: AsyncIterable[bytes], chunked: bool
    ) -> None:
        """A body that fails midway ends the connection, so that it cannot pass for a whole one."""
        try:
            async for part in body:
                if part and not connection.transport.is_closing():
                    framed = b"%x\r\n%b\r\n" % (len(part), part) if chunked else part
                    connection.transport.write(framed)
                async with asyncio.timeout(self._silence):
                    await connection.writable.wait()
            if chunked and not connection.transport.is_closing():
                connection.transport.write(b"0\r\n\r\n")
        except TimeoutError:
            self._fail(Unavailable("the origin does not read the request"))
        except Unavailable as error:
            self._fail(error)

    def _resume_reading(self) -> None:
        if self._paused and self._connection and not self._connection.transport.is_closing():
            self._paused = False
            self._connection.transport.resume_reading()

    def _fail(self, error: Unavailable) -> None:
        """Ends the exchange. A response that is complete can still be read."""
        if not self._complete:
            self._error, self._keep = self._error or error, None
        self._let_go()
        self._wake()

    def _let_go(self) -> None:
        if self._upload:
            self._upload.cancel()
        if self._keep:
            self._resume_reading()
        # The parser refers to this reply, and the two would wait for the garbage collector.
        connection, self._connection, self._parser = self._connection, None, None
        if connection and self._keep:
            connection.reply = None
            self._keep(connection)
        elif connection:
            connection.abort()


@lru_cache(maxsize=256)
def _name(field: bytes) -> str:
    """Raises `ValueError` for a faulty name. Stored responses share the texts of the usual ones."""
    if not _TOKEN.fullmatch(field):
        raise ValueError
    return istr(field.decode())
