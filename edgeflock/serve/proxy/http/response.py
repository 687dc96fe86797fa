"""Sends a response to a user: conditions, ranges and streaming, as in RFC 9110."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from http.client import responses
from typing import NamedTuple, Protocol

from aiohttp import web
from multidict import CIMultiDict

from edgeflock.serve.proxy.http.connection import Connection
from edgeflock.serve.proxy.http.headers import (
    LONGEST_SECONDS,
    Headers,
    end_to_end,
    joined,
    timestamp,
)
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.outflow import LEAST_PIECE
from edgeflock.serve.proxy.http.request import Interim, byte_range

CHUNK = 1 << 18
_PROXIED = ("X-Forwarded-For", "X-Real-IP", "Forwarded", "Via")
# Some origins' tags lack their quotes, and users send those back as they are.
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')

Chunks = AsyncGenerator[bytes, None]
Piece = Callable[[], int]
"""Gives the most that the next chunk may have. A slow user keeps that much in memory."""


class Unavailable(Exception):
    """A body could not be had, or not all of it. Its text is safe to show to users."""

    status = 502


class NotRevalidated(Unavailable):
    """A stored response may not be served stale, and the origin could not confirm it."""

    status = 504


class HttpError(Exception):
    """A request that the site itself refuses or cannot answer."""

    def __init__(self, status: int, why: object, **headers: str) -> None:
        self.response = web.Response(status=status, text=f"{why}\n", headers=headers)


class Body(Protocol):
    """A body that is not in memory."""

    def read(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        """The bytes from `start` up to `stop`, or the end. Raises `Unavailable` if cut off."""

    def close(self) -> None: ...


class Response(NamedTuple):
    """A response that is ready to send, and where it came from. Its holder closes it."""

    item: str
    meta: Metadata
    body: bytes | Body
    source: str
    """`local`, `peer` or `origin`."""
    cache_status: str
    """What edgeflock's sites add to the Cache-Status header."""
    distance: float = 0.0
    """How far away the peer is."""

    def headers(self, now: float) -> CIMultiDict[str]:
        meta, headers = self.meta, self.meta.outgoing
        earlier = meta.headers.getall("Cache-Status", ())
        headers["Cache-Status"] = ", ".join((*earlier, self.cache_status))
        headers["Age"] = str(min(max(int(now - meta.born), 0), LONGEST_SECONDS))
        return headers

    def close(self) -> None:
        if not isinstance(self.body, bytes):
            self.body.close()


def whole_reply(
    meta: Metadata, body: bytes | Body, cache_status: str, now: float, connection: Connection
) -> bytes | None:
    """The reply to a plain GET, if it is a 200 whose body is in memory and fits in one write."""
    if not (isinstance(body, bytes) and meta.passes_unchanged):
        return None
    if len(body) > LEAST_PIECE and len(body) > connection.outflow.piece():
        return None
    if not 0 <= (age := int(now - meta.born)) <= LONGEST_SECONDS:
        age = min(max(age, 0), LONGEST_SECONDS)
    rest = f"Cache-Status: {cache_status}\r\nAge: {age}\r\n\r\n"
    return b"".join((meta.encoded, rest.encode(), body))


async def send(
    request: web.BaseRequest, response: Response, *, evaluate: bool = True
) -> tuple[web.StreamResponse, int]:
    """Sends `response` and closes it. Gives the finished reply, and the bytes of body sent.

    With `evaluate`, the request's conditions and range apply to a 200.
    """
    meta, body, headers = response.meta, response.body, response.headers(time.time())
    status, start, stop = meta.status, 0, meta.size
    if status == 200 and evaluate:
        status, start, stop = _evaluated(request, meta)
        if status in (412, 416):
            headers = CIMultiDict({name: headers[name] for name in ("Cache-Status", "Via")})
        if status in (206, 416):
            extent = f"{start}-{stop - 1}" if stop else "*"
            headers["Content-Range"] = f"bytes {extent}/{meta.size}"
    empty = request.method == "HEAD" or stop == 0 or status in (204, 304)
    connection, sent = request.protocol, 0
    assert isinstance(connection, Connection)
    piece, at_once = connection.outflow.piece, b""
    if isinstance(body, bytes) and len(body) <= piece() and not empty:
        at_once = body[start:stop]
        reply: web.StreamResponse = web.Response(status=status, headers=headers, body=at_once)
    else:
        reply = web.StreamResponse(status=status, headers=headers)
        reply.content_length = None if stop is None or status in (204, 304) else stop - start
    # HTTP/1.0 has no chunks, so only the end of the connection can end such a body.
    if until_close := stop is None and not empty and request.version < (1, 1):
        reply.force_close()
    try:
        await reply.prepare(request)
        if not (empty or at_once):
            source = _InMemory(body) if isinstance(body, bytes) else body
            async with aclosing(source.read(start, stop, piece)) as chunks:
                async for chunk in chunks:
                    await reply.write(chunk)
                    sent += await _handed_over(request, connection, len(chunk))
        await reply.write_eof()
        sent += await _handed_over(request, connection, len(at_once))
    except (Unavailable, OSError):
        # The status has gone out. Only a broken connection can still say that the body is short.
        if until_close:
            connection.cut()
        elif request.transport:
            request.transport.abort()
    finally:
        response.close()
    return reply, sent


async def _handed_over(request: web.BaseRequest, connection: Connection, size: int) -> int:
    """Waits until the connection has room again. Gives `size`, or raises if the user went first."""
    connection.outflow.written += size
    await request.writer.drain()
    if connection.writing_paused and not connection.connected:
        raise ConnectionResetError
    return size


def interim_for(request: web.BaseRequest) -> Interim | None:
    """Passes on a 1xx to a user who speaks HTTP/1.1, for as long as it has no reply."""

    def send_unless_answered(status: int, headers: Headers) -> None:
        if not request.writer.output_size:
            send_interim(request.protocol, request.headers, status, headers)

    return send_unless_answered if request.version >= (1, 1) else None


def send_interim(
    connection: web.RequestHandler, asked_with: Headers, status: int, headers: Headers
) -> None:
    """Passes on a 1xx, to a user who is reading.

    Behind a proxy it is dropped: nginx 1.22, for one, takes a 103 for the final response.
    """
    transport = connection.transport
    if connection.writing_paused or any(name in asked_with for name in _PROXIED):
        return
    lines = "".join(f"{name}: {value}\r\n" for name, value in end_to_end(headers).items())
    if transport and not transport.is_closing():
        transport.write(f"HTTP/1.1 {status} {responses.get(status, '')}\r\n{lines}\r\n".encode())


def precondition_fails(request: web.BaseRequest, meta: Metadata) -> bool:
    """Whether the request's If-Match, or else its If-Unmodified-Since, rules this response out."""
    if "If-Match" in request.headers:
        return not _listed(
            meta.outgoing.get("ETag", ""), joined(request.headers, "If-Match"), strong=True
        )
    since = request.headers.get("If-Unmodified-Since")
    return bool(since and _later(meta.headers.get("Last-Modified"), since))


class _InMemory(NamedTuple):
    body: bytes

    async def read(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        stop = len(self.body) if stop is None else stop
        while start < stop:
            end = min(start + piece(), stop)
            yield self.body[start:end]
            start = end
            await asyncio.sleep(0)  # Lets a hang-up be noticed, and others have a turn.


def _evaluated(request: web.BaseRequest, meta: Metadata) -> tuple[int, int, int | None]:
    """The status, and the span of the body, that the request's conditions and range come to."""
    asks, tag = request.headers, meta.outgoing.get("ETag", "")
    modified = meta.headers.get("Last-Modified")
    if precondition_fails(request, meta):
        return 412, 0, 0
    if "If-None-Match" in asks:
        if _listed(tag, joined(asks, "If-None-Match"), strong=False):
            return 304, 0, 0
    elif _later(modified or meta.outgoing["Date"], asks.get("If-Modified-Since")) is False:
        return 304, 0, 0
    span = byte_range(request)
    if span is None or meta.size is None or not meta.satisfies_if_range(asks.get("If-Range")):
        return 200, 0, meta.size
    start, stop, _ = span.indices(meta.size)
    return (206, start, stop) if start < stop else (416, 0, 0)


def _listed(tag: str, condition: str, strong: bool) -> bool:
    def matches(other: str) -> bool:
        weak = tag.startswith("W/") or other.startswith("W/")
        same = tag.removeprefix("W/").strip('"') == other.removeprefix("W/").strip('"')
        return bool(tag) and same and not (strong and weak)

    return any(each == "*" or matches(each) for each in _ENTITY_TAG.findall(condition))


def _later(date: str | None, than: str | None) -> bool | None:
    first, second = timestamp(date), timestamp(than)
    return None if first is None or second is None else first > second
