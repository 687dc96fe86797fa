"""Sends an answer to a user: conditions, ranges and streaming, as in RFC 9110."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import NamedTuple, Protocol

from aiohttp import web

from edgeflock.serve.proxy.http.metadata import Metadata, timestamp

CHUNK = 1 << 18
# What a slow reader may keep waiting in memory, encrypted. Smaller pieces cost more calls.
_PIECE = 1 << 19

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})", re.IGNORECASE)
_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')

Chunks = AsyncGenerator[bytes, None]


class Unavailable(Exception):
    """A body could not be had, or not all of it. Its text is safe to show to users."""


class Body(Protocol):
    def read(self, start: int, stop: int | None) -> Chunks:
        """The bytes from `start` up to `stop`, or the end. Raises `Unavailable` if cut off."""

    def close(self) -> None: ...


class Response(NamedTuple):
    item: str
    meta: Metadata
    body: bytes | Body
    source: str
    """`local`, `peer` or `origin`."""
    cache_status: str
    status: int = 200
    distance: float = 0.0
    """How far away the peer is."""

    def close(self) -> None:
        if not isinstance(self.body, bytes):
            self.body.close()


async def send(
    request: web.BaseRequest, answer: Response, count: Callable[[int], object], **extra: str
) -> web.StreamResponse:
    """Sends what `request` wants of `answer`, and tells `count` of the bytes as they go."""
    meta, body = answer.meta, answer.body
    headers = meta.outgoing.copy()
    headers.update(extra)
    headers["Cache-Status"] = answer.cache_status
    headers["Age"] = str(max(int(time.time() - meta.born), 0))
    status, start, stop = answer.status, 0, meta.size
    if status == 200:
        status, start, stop = _wanted(request, meta)
    if status in (412, 416):
        extent = {"Content-Range": f"bytes */{meta.size}"} if status == 416 else {}
        return web.Response(status=status, headers={"Cache-Status": answer.cache_status, **extent})
    if status == 304:
        return web.Response(status=status, headers=headers)
    if status == 206 and stop:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{meta.size}"
    if isinstance(body, bytes) and len(body) <= _PIECE and request.method == "GET":
        count(len(part := body[start:stop]))
        return web.Response(status=status, headers=headers, body=part)

    response = web.StreamResponse(status=status, headers=headers)
    response.content_length = None if stop is None else stop - start
    try:
        await response.prepare(request)
        if request.method == "HEAD":
            return response
        if isinstance(body, bytes):
            view = memoryview(body)[start:stop]
            for at in range(0, len(view), _PIECE):
                count(len(piece := view[at : at + _PIECE]))
                await response.write(piece)
                await asyncio.sleep(0)  # Lets a hang-up be noticed, and others have a turn.
        else:
            async with aclosing(body.read(start, stop)) as chunks:
                async for chunk in chunks:
                    count(len(chunk))
                    await response.write(chunk)
    except (Unavailable, OSError):
        # The status has gone out. Only a broken connection can still say that the body is short.
        if request.transport:
            request.transport.abort()
    return response


def _wanted(request: web.BaseRequest, meta: Metadata) -> tuple[int, int, int | None]:
    """The status, and the span of the body, that the request's conditions and range come to."""
    asks, size, tag = request.headers, meta.size, meta.outgoing.get("ETag", "")
    modified = meta.headers.get("Last-Modified")
    strong = "" if tag.startswith("W/") else tag
    if "If-Match" in asks:
        if not {"*", strong} & set(_TAG.findall(asks["If-Match"])):
            return 412, 0, 0
    elif "If-Unmodified-Since" in asks and _later(modified, asks["If-Unmodified-Since"]):
        return 412, 0, 0
    if "If-None-Match" in asks:
        held = {found.removeprefix("W/") for found in _TAG.findall(asks["If-None-Match"])}
        if held & {"*", tag.removeprefix("W/")}:
            return 304, 0, 0
    elif "If-Modified-Since" in asks and _later(modified, asks["If-Modified-Since"]) is False:
        return 304, 0, 0

    # Any range may be answered with the whole body, which is how several at once are answered.
    whole = 200, 0, size
    if "Range" not in asks or size is None or request.method != "GET":
        return whole
    if "If-Range" in asks and asks["If-Range"] not in (strong or None, modified):
        return whole
    span = _RANGE.fullmatch(asks["Range"])
    first, last = span.groups() if span else ("", "")
    if first and (not last or int(first) <= int(last)):
        start, stop = int(first), min(int(last) + 1, size) if last else size
    elif last and not first:
        start, stop = max(size - int(last), 0), size
    else:
        return whole
    return (206, start, stop) if start < stop else (416, 0, 0)


def _later(date: str | None, than: str) -> bool | None:
    first, second = timestamp(date), timestamp(than)
    return None if first is None or second is None else first > second
