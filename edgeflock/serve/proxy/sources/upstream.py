"""A response from the origin or a peer, whose body is yet to be read."""

import asyncio
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO, Self

from edgeflock.serve.proxy.http.headers import Headers
from edgeflock.serve.proxy.http.response import CHUNK, Chunks, Piece, Unavailable
from edgeflock.serve.proxy.sources.reply import Reply

_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", re.ASCII)


@dataclass
class Upstream:
    """An open response. A 206 appears as a 200 whose bytes run from `position` to `stop`."""

    status: int
    headers: Headers
    asked: float
    file: Reply | BinaryIO | None = None
    position: int = 0
    stop: int | None = None
    """Where the bytes end, if they are only a part of the body."""
    count: Callable[[int], object] = int
    """Is told of the bytes as they come."""

    @classmethod
    def of(cls, response: Reply, asked: float, ranged: bool) -> Self:
        """`ranged` says whether the site asked for a range for the cache's own use."""
        upstream = cls(response.status, headers := response.headers, asked, response)
        if not ranged or response.status != 206:
            return upstream
        if extent := _CONTENT_RANGE.fullmatch(headers.get("Content-Range", "")):
            first, last, size = map(int, extent.groups())
            headers["Content-Length"] = str(size)
            del headers["Content-Range"]
            upstream.status, upstream.position = 200, first
            upstream.stop = None if (first, last + 1) == (0, size) else last + 1
        return upstream

    @property
    def partial(self) -> bool:
        return self.stop is not None

    async def read(self, most: int) -> bytes:
        """The next bytes of the body, or none at its end."""
        try:
            chunk = await self._read(
                most if self.stop is None else min(most, self.stop - self.position)
            )
        except OSError:
            raise Unavailable("the body was cut off") from None
        self.position += len(chunk)
        self.count(len(chunk))
        return chunk

    async def read_all(self) -> bytes:
        """The rest of a short body."""
        if isinstance(self.file, Reply) and (data := self.file.arrived()) is not None:
            self.position += len(data)
            self.count(len(data))
            return data
        return b"".join([chunk async for chunk in self.span(self.position)])

    async def span(
        self, start: int = 0, stop: int | None = None, piece: Piece = lambda: CHUNK
    ) -> Chunks:
        """The bytes from `start` up to `stop`, or the end. Those before `start` are skipped."""
        if self.position > start:
            raise Unavailable("the source sent another range")
        while stop is None or self.position < stop:
            begins = self.position
            if not (chunk := await self.read(piece())):
                if stop is None:
                    return
                raise Unavailable("the body was cut off")
            if part := chunk[max(start - begins, 0) : None if stop is None else stop - begins]:
                yield part

    def close(self) -> None:
        if self.file:
            self.file.close()

    async def _read(self, most: int) -> bytes:
        if isinstance(self.file, Reply):
            return await self.file.read(most) if most else b""
        if self.file is None:
            return b""
        chunk = await asyncio.to_thread(self.file.read, most)
        if file_tag(os.fstat(self.file.fileno())) != self.headers["ETag"]:
            raise Unavailable("the file changed while it was read")
        return chunk


def file_tag(facts: os.stat_result) -> str:
    """The entity tag of a file in an origin folder."""
    return f'"{facts.st_mtime_ns:x}-{facts.st_size:x}"'
