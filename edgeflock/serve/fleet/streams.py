"""The two ends of a stream of frames, with the bounds on its size, rate and silence."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress

import aiohttp
from aiohttp import web

from edgeflock.serve.fleet import wire

HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 5.0
"""A stream on which nothing moves for this long is given up, by either end."""
BYTES_A_SECOND = 32 << 20
"""A faster stream is read no faster than this, once it has used up two seconds' worth."""
LEAST_COST = 8 << 10
"""A smaller frame counts as this many bytes, which limits a stream to 4,096 frames a second."""
MAX_QUEUED = 2 * wire.MAX_BYTES
_PIECE = 1 << 16


class Outbox:
    """What is waiting to be streamed to one peer. Adding to it never waits."""

    def __init__(self) -> None:
        self._waiting = bytearray()
        self._news = asyncio.Event()
        self._ended = False

    def put(self, data: bytes) -> None:
        """A peer that has fallen too far behind is cut off, and starts again."""
        if len(self._waiting) + len(data) > MAX_QUEUED:
            self.end()
        elif not self._ended:
            self._waiting += data
            self._news.set()

    def end(self) -> None:
        self._ended = True
        self._news.set()

    async def stream(
        self, request: web.BaseRequest, greeting: Iterable[wire.Frame], allowed: Callable[[], bool]
    ) -> web.StreamResponse:
        """Answers the request with the greeting, and then with all that is put here."""
        response = web.StreamResponse()
        response.force_close()
        try:
            await response.prepare(request)
            for frame in greeting:
                self.put(wire.encode(frame))
                await self._write(response)
                await asyncio.sleep(
                    0
                )  # Users' requests get a turn between the parts of a long one.
            while not self._ended and allowed():
                await self._write(response)
                with suppress(TimeoutError):
                    async with asyncio.timeout(HEARTBEAT_SECONDS):
                        await self._news.wait()
                self._news.clear()
                self._waiting = self._waiting or bytearray(wire.HEARTBEAT)
            async with asyncio.timeout(SILENCE_SECONDS):
                await response.write_eof()
        except OSError:
            if request.transport:
                request.transport.abort()
        return response

    async def _write(self, response: web.StreamResponse) -> None:
        while self._waiting and not self._ended:
            piece = bytes(self._waiting[:_PIECE])
            del self._waiting[:_PIECE]
            async with asyncio.timeout(SILENCE_SECONDS):
                await response.write(piece)
        if not self._ended:
            self._news.clear()


async def frames_of(stream: aiohttp.StreamReader) -> AsyncIterator[bytes]:
    """The body of each frame. Raises `OSError` at one that is too long, or after a silence."""
    buffer, paid_until = bytearray(), 0.0
    while True:
        async with asyncio.timeout(SILENCE_SECONDS):
            if not (chunk := await stream.readany()):
                return
        buffer += chunk
        while len(buffer) >= wire.LENGTH_BYTES:
            if (length := int.from_bytes(buffer[: wire.LENGTH_BYTES])) > wire.MAX_BYTES:
                raise OSError(f"a frame of {length:,} bytes is too long")
            if len(buffer) < (end := wire.LENGTH_BYTES + length):
                break
            body = bytes(buffer[wire.LENGTH_BYTES : end])
            del buffer[:end]
            yield body
            now = time.monotonic()
            paid_until = max(paid_until, now - 2) + max(length, LEAST_COST) / BYTES_A_SECOND
            if paid_until > now or length > _PIECE:
                await asyncio.sleep(paid_until - now)


class Batcher:
    """Calls `send` at once while news is rare, and once in an `interval` while it is not."""

    BURST = 32

    def __init__(self, send: Callable[[], object], interval: Callable[[], float]) -> None:
        self._send, self._interval = send, interval
        self._paid_until = 0.0
        self._due = False

    def soon(self) -> None:
        if self._due:
            return
        now, interval, loop = time.monotonic(), self._interval(), asyncio.get_running_loop()
        self._due = True
        self._paid_until = max(self._paid_until, now - self.BURST * interval) + interval
        if self._paid_until > now:
            loop.call_later(self._paid_until - now, self._fire)
        else:
            loop.call_soon(self._fire)

    def _fire(self) -> None:
        self._due = False
        self._send()
