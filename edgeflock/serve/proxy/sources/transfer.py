"""Bodies on their way in: shared through a file, or relayed to one user."""

import asyncio
import hashlib
import os
import weakref
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path

from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.response import CHUNK, Chunks, Unavailable
from edgeflock.serve.proxy.sources.origin import Upstream

Reopen = Callable[[int], Awaitable[Upstream]]
"""Asks the origin for the same item again, from about this byte on."""


@dataclass
class Relay:
    """A body that goes from the origin to one user, and is stored nowhere."""

    upstream: Upstream
    reopen: Reopen

    async def read(self, start: int, stop: int | None) -> Chunks:
        tag = self.upstream.headers.get("ETag", "W/")
        if start > 4 * CHUNK and not tag.startswith("W/"):
            self.upstream.close()
            self.upstream = await self.reopen(start)
            if self.upstream.status != 200 or self.upstream.headers.get("ETag") != tag:
                raise Unavailable("the item changed while it was read")
        async for chunk in _span(self.upstream, start, stop):
            yield chunk

    def close(self) -> None:
        self.upstream.close()


class Spool:
    """The disk space that transfers may take until they end."""

    def __init__(self, room: float) -> None:
        self.room = room

    def take(self, size: int) -> None:
        if size > self.room:
            raise OSError("the spool is full")
        self.room -= size


class Download:
    """One transfer into a file, which any number of users read as it grows, each at their pace.

    The last byte is held back until the digest is known to be right. If a peer or the disk
    gives out, each reader goes on from the origin.
    """

    def __init__(
        self, meta: Metadata, file: Path, spool: Spool, reopen: Reopen, from_peer: bool
    ) -> None:
        """Raises `OSError` if there is no room."""
        spool.take(meta.size or 0)
        try:
            self._descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        except OSError:
            spool.room += meta.size or 0
            raise
        self.ended = asyncio.Event()
        self._head = meta
        self._spool = spool
        self._reopen = reopen
        weakref.finalize(self, os.close, self._descriptor)
        self._hash = hashlib.sha256()
        self._written = 0
        self._whole = False
        self._resumable = from_peer
        self._progress = asyncio.Event()

    async def run(self, upstream: Upstream, keep: Callable[[Metadata], bool]) -> bool:
        """Offers a body that came whole to `keep`, and says whether that took the file."""
        meta, taken = self._head, self._head.size or 0
        try:
            async for chunk in upstream.chunks():
                if meta.size is None:
                    self._spool.take(len(chunk))
                    taken += len(chunk)
                await asyncio.to_thread(self._append, chunk)
                self._wake()
            digest = self._hash.digest()
            if meta.size in (None, self._written) and meta.digest in (None, digest):
                self._whole = True
                return keep(replace(meta, size=self._written, digest=digest))
        except Unavailable:
            pass
        except OSError:
            self._resumable = True
        finally:
            upstream.close()
            self._spool.room += taken
            self.ended.set()
            self._wake()
        return False

    async def read(self, start: int, stop: int | None) -> Chunks:
        while stop is None or start < stop:
            ready = self._written - (self._written == self._head.size and not self._whole)
            if start < ready:
                want = min(ready, stop or ready, start + 4 * CHUNK) - start
                chunk = await asyncio.to_thread(os.pread, self._descriptor, want, start)
                if not chunk:
                    raise Unavailable("the body was cut off")
                start += len(chunk)
                yield chunk
            elif not self.ended.is_set():
                await self._progress.wait()
            elif self._whole:
                return
            else:
                async for chunk in self._resume(start, stop):
                    yield chunk
                return

    def close(self) -> None:
        """Others may still be reading."""

    async def _resume(self, start: int, stop: int | None) -> Chunks:
        if not self._resumable or self._written == self._head.size:
            raise Unavailable("the body was cut off, or is damaged")
        upstream = await self._reopen(0)
        try:
            # Two versions must never be spliced, so what has come already has to match.
            again = hashlib.sha256()
            while upstream.position < self._written and (
                chunk := await upstream.read(min(self._written - upstream.position, CHUNK))
            ):
                again.update(chunk)
            size = Metadata.of(upstream.headers, 0, 0).size
            same = again.digest() == self._hash.digest() and self._head.size in (None, size)
            if upstream.status != 200 or not same:
                raise Unavailable("the item changed while it was read")
            async for chunk in _span(upstream, start, stop):
                yield chunk
        finally:
            upstream.close()

    def _append(self, chunk: bytes) -> None:
        if os.write(self._descriptor, chunk) < len(chunk):
            raise OSError("the disk is full")
        self._hash.update(chunk)
        self._written += len(chunk)

    def _wake(self) -> None:
        self._progress.set()
        self._progress.clear()


async def _span(upstream: Upstream, start: int, stop: int | None) -> Chunks:
    while stop is None or upstream.position < stop:
        begins = upstream.position
        if not (chunk := await upstream.read(CHUNK)):
            if stop is None:
                return
            raise Unavailable("the body was cut off")
        if part := chunk[max(start - begins, 0) : None if stop is None else stop - begins]:
            yield part
