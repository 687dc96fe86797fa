"""Bodies on their way in: shared through a file, or relayed to one user."""

import asyncio
import hashlib
import math
import os
import time
import weakref
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from edgeflock.serve.proxy.http.metadata import Metadata, content_length
from edgeflock.serve.proxy.http.response import CHUNK, Chunks, Piece, Unavailable
from edgeflock.serve.proxy.sources.upstream import Upstream

READ_AHEAD = 4 * CHUNK
"""How far a download that will not be stored may run ahead of its fastest reader."""
IDLE_SECONDS = 0.5
"""How long such a download waits for a reader, once it has none."""
STALLED_SECONDS = 2.0
"""After waiting this long for its readers, it takes no new ones."""

Reopen = Callable[[], Awaitable[Upstream]]
"""Asks the origin for the whole of the same item again."""


@dataclass
class Relay:
    """A body that goes from its source to one user, and is stored nowhere."""

    upstream: Upstream

    def read(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        return self.upstream.span(start, stop, piece)

    def close(self) -> None:
        self.upstream.close()


class Spool:
    """The disk space that downloads may take until they end.

    One that will be stored runs at its source's pace. One that will not runs at its readers', and
    could hold its space for hours, so it gives way when a download that matters more needs it.
    """

    def __init__(self, size: float) -> None:
        self._free = size
        self._taken: dict[Download, int] = {}

    @property
    def room(self) -> float:
        """The most that a download that will be stored could have."""
        return self._free + sum(size for each, size in self._taken.items() if not each.wanted())

    def take(self, download: "Download", size: int, *, push: bool) -> None:
        """Raises `OSError` if there is no room. With `push`, others give way, the largest first."""
        if push and self._free < size <= self.room:
            for other in sorted(self._taken, key=self._taken.__getitem__, reverse=True):
                if size <= self._free or other is download:
                    break
                if not other.wanted():
                    self.release(other)
                    other.give_way()
        if size > self._free:
            raise OSError("the spool is full")
        self._free -= size
        self._taken[download] = self._taken.get(download, 0) + size

    def release(self, download: "Download") -> None:
        self._free += self._taken.pop(download, 0)


class Download:
    """One transfer into a file, which any number of users read as it grows, each at their pace.

    The last byte is held back until the digest is known to be right. If a peer, the disk or
    a source that was kept waiting gives out, each reader goes on from the origin.
    Whoever makes it is its first reader.
    """

    def __init__(
        self,
        meta: Metadata,
        file: Path,
        spool: Spool,
        reopen: Reopen,
        from_peer: bool,
        wanted: Callable[[], bool],
    ) -> None:
        """Raises `OSError` if there is no room. Unless it is `wanted`, it ends with its readers."""
        self.wanted = wanted
        spool.take(self, meta.size or 0, push=meta.size is not None and wanted())
        try:
            self._descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        except OSError:
            spool.release(self)
            raise
        self.ended = asyncio.Event()
        self.written = 0
        self.whole = False
        self._meta = meta
        self._spool = spool
        self._reopen = reopen
        weakref.finalize(self, os.close, self._descriptor)
        self._hash = hashlib.sha256()
        self._resumable = from_peer
        self._readers = 1
        self._resumed = 0
        self._furthest = 0
        self._paused_at: float | None = None
        self._giving_way = False
        self._rest: tuple[bytes, Upstream] | None = None
        """What the file had no room for, and the open source. One reader may take them over."""
        self._progress = asyncio.Event()

    @property
    def dead(self) -> bool:
        """Whether a new reader does better to start a transfer of its own."""
        if self.ended.is_set():
            return not self.whole
        paused = time.monotonic() - (self._paused_at or math.inf)
        return self._giving_way or paused > STALLED_SECONDS

    def give_way(self) -> None:
        """Stops filling the file. Its readers go on as they would if the disk were full."""
        self._giving_way = True
        self._wake()

    async def run(self, upstream: Upstream, keep: Callable[[Metadata], Awaitable[None]]) -> None:
        """Gives a whole body to `keep`."""
        meta, chunk, unwritten = self._meta, b"", b""
        try:
            while await self._needed() and (chunk := await upstream.read(CHUNK)):
                unwritten = chunk
                if meta.size is None and not self._giving_way:
                    self._spool.take(self, len(chunk), push=True)
                await asyncio.to_thread(self._append, chunk)
                unwritten = b""
                self._wake()
            digest = self._hash.digest()
            complete = self.written == meta.size if meta.size is not None else not chunk
            if complete and meta.digest in (None, digest):
                await keep(replace(meta, size=self.written, digest=digest))
                self.whole = True
        except Unavailable:
            pass
        except OSError:
            self._resumable = True
            # A peer's bytes would go unchecked, since the digest can no longer be taken.
            if self._readers and meta.digest is None:
                self._rest = unwritten, upstream
        finally:
            if not self._rest:
                upstream.close()
            self._spool.release(self)
            # `wanted` refers to this download, whose file would stay open until a collection.
            self.wanted = lambda: False
            self.ended.set()
            self._wake()

    def add_reader(self) -> None:
        self._readers += 1
        self._wake()

    async def read(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        while stop is None or start < stop:
            if start > self._furthest:
                self._furthest = start
                self._wake()
            ready = self.written - (self.written == self._meta.size and not self.whole)
            if start < ready:
                want = min(ready, stop or ready, start + piece()) - start
                chunk = await asyncio.to_thread(os.pread, self._descriptor, want, start)
                if not chunk:
                    raise Unavailable("the body was cut off")
                start += len(chunk)
                yield chunk
            elif not self.ended.is_set():
                await self._progress.wait()
            elif self.whole:
                return
            else:
                async with aclosing(self._resume(start, stop, piece)) as chunks:
                    async for chunk in chunks:
                        yield chunk
                return

    def close(self) -> None:
        """One reader has finished."""
        self._readers -= 1
        self._wake()
        if self._rest and not self._readers:
            self._rest[1].close()

    async def _needed(self) -> bool:
        """Waits until someone needs more of the body. False if no one is left who might."""
        # Before its first byte, and after its last, a read shows whether the body has ended.
        while self.written not in (0, self._meta.size):
            if self._giving_way:
                raise OSError("the spool is needed")
            if self.wanted() or (self._readers and self.written < self._furthest + READ_AHEAD):
                break
            # A source may well hang up on a site that has stopped reading.
            self._resumable = True
            self._paused_at = self._paused_at or time.monotonic()
            try:
                async with asyncio.timeout(None if self._readers else IDLE_SECONDS):
                    await self._progress.wait()
            except TimeoutError:
                return False
        self._paused_at = None
        return True

    async def _resume(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        if not self._resumable or self.written == self._meta.size:
            raise Unavailable("the body was cut off, or is damaged")
        rest, self._rest = self._rest, None
        unwritten, upstream = rest or (b"", await self._reopen())
        self._resumed += 1
        try:
            # The file has been deleted, but takes its space for as long as it is open.
            if self._resumed == self._readers:
                with suppress(OSError):
                    os.ftruncate(self._descriptor, 0)
            if not rest:
                await self._skip_same_bytes(upstream)
            end = None if stop is None else stop - self.written
            if part := unwritten[start - self.written : end]:
                yield part
            async for chunk in upstream.span(max(start, upstream.position), stop, piece):
                yield chunk
        finally:
            self._resumed -= 1
            upstream.close()

    async def _skip_same_bytes(self, upstream: Upstream) -> None:
        """Two versions must never be spliced, so what has come already has to match."""
        again = hashlib.sha256()
        while upstream.position < self.written and (
            chunk := await upstream.read(min(self.written - upstream.position, CHUNK))
        ):
            again.update(chunk)
        same_size = self._meta.size in (None, content_length(upstream.headers))
        if (
            upstream.status != self._meta.status
            or not same_size
            or again.digest() != self._hash.digest()
        ):
            raise Unavailable("the item changed while it was read")

    def _append(self, chunk: bytes) -> None:
        if os.write(self._descriptor, chunk) < len(chunk):
            raise OSError("the disk is full")
        self._hash.update(chunk)
        self.written += len(chunk)

    def _wake(self) -> None:
        self._progress.set()
        self._progress.clear()
