"""Where content comes from in the end: an HTTP server, or a folder. Nothing leads outside it."""

import asyncio
import mimetypes
import os
import stat
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from email.utils import formatdate
from pathlib import Path
from typing import BinaryIO, Protocol
from urllib.parse import unquote_to_bytes

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from edgeflock.serve.proxy.http.cache_key import clean_path
from edgeflock.serve.proxy.http.metadata import Headers, Metadata
from edgeflock.serve.proxy.http.response import CHUNK, Chunks, Unavailable

MAX_REDIRECTS = 5
NETWORK_ERRORS = (aiohttp.ClientError, OSError)


@dataclass
class Upstream:
    """A response from the origin or a peer, whose body is yet to be read."""

    status: int
    headers: Headers
    asked: float
    file: aiohttp.ClientResponse | BinaryIO | None = None
    position: int = 0
    count: Callable[[int], object] = int
    """RequestHeaders of the bytes as they come."""

    async def read(self, most: int) -> bytes:
        """The next bytes of the body, or none at its end."""
        try:
            chunk = await self._read(most)
        except NETWORK_ERRORS:
            raise Unavailable("the body was cut off") from None
        self.position += len(chunk)
        self.count(len(chunk))
        return chunk

    async def chunks(self) -> Chunks:
        while chunk := await self.read(CHUNK):
            yield chunk

    def close(self) -> None:
        if isinstance(self.file, aiohttp.ClientResponse):
            self.file.release()
        elif self.file:
            self.file.close()

    async def _read(self, most: int) -> bytes:
        if isinstance(self.file, aiohttp.ClientResponse):
            return await self.file.content.read(most)
        if self.file is None:
            return b""
        chunk = await asyncio.to_thread(self.file.read, most)
        if _tag(os.fstat(self.file.fileno())) != self.headers["ETag"]:
            raise Unavailable("the file changed while it was read")
        return chunk


class Origin(Protocol):
    async def open(
        self, method: str, path: str, headers: Mapping[str, str], start: int = 0
    ) -> Upstream:
        """Asks for `path`. The body may begin at `start`: its `position` says whether it does."""

    async def close(self) -> None: ...


class HttpOrigin:
    def __init__(self, url: str, timeout: float, lifetime: float) -> None:
        """`lifetime` is how long an answer stays fresh when it does not say."""
        self._lifetime = lifetime
        self._root = str(URL(url).with_path("")).rstrip("/")
        self._prefix = URL(url).raw_path.rstrip("/")
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(connect=min(timeout, 5), sock_read=timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Accept-Encoding": "identity", "User-Agent": "edgeflock"},
            auto_decompress=False,
        )

    async def open(
        self, method: str, path: str, headers: Mapping[str, str], start: int = 0
    ) -> Upstream:
        asked = time.time()
        redirects: list[Metadata] = []
        headers = {**headers, "Range": f"bytes={start}-"} if start else headers
        for _ in range(MAX_REDIRECTS + 1):
            url = URL(f"{self._root}{self._prefix}{path}", encoded=True)
            try:
                response = await self._http.request(
                    method, url, headers=headers, allow_redirects=False
                )
            except NETWORK_ERRORS:
                raise Unavailable("the origin does not answer") from None
            if response.status not in (301, 302, 303, 307, 308):
                break
            response.release()
            redirects.append(Metadata.of(response.headers, asked, self._lifetime))
            # The stored body may have come from another target, which shares a date or a tag.
            headers = {name: text for name, text in headers.items() if not name.startswith("If-")}
            path = self._inside(url, response.headers.get("Location", ""))
        else:
            raise Unavailable("the origin redirects too often")
        answered = CIMultiDict(response.headers)
        for redirect in redirects:
            _restrict(answered, Metadata.of(answered, asked, self._lifetime), redirect)
        # A body that ends only with its connection cannot be told from one that was cut off.
        framed = "Content-Length" in answered or "Transfer-Encoding" in answered
        if not (framed or method == "HEAD" or response.status != 200):
            answered["Cache-Control"] = "no-store"
        upstream = Upstream(response.status, answered, asked, response)
        extent = response.headers.get("Content-Range", "")
        if start and response.status == 206 and extent.startswith(f"bytes {start}-"):
            upstream.status, upstream.position = 200, start
        return upstream

    async def close(self) -> None:
        await self._http.close()

    def _inside(self, url: URL, location: str) -> str:
        """The path that a redirect leads to."""
        try:
            target = url.join(URL(location))
            same = all(getattr(target, p) == getattr(url, p) for p in ("scheme", "host", "port"))
            if same and target.raw_path.startswith(f"{self._prefix}/"):
                return clean_path(target.raw_path_qs.removeprefix(self._prefix))
        except ValueError:
            pass
        raise Unavailable("the origin redirects outside itself")


class FolderOrigin:
    def __init__(self, root: Path) -> None:
        self._root = root.resolve()

    async def open(
        self, method: str, path: str, headers: Mapping[str, str], start: int = 0
    ) -> Upstream:
        return await asyncio.to_thread(self._open, path, headers.get("If-None-Match"), start)

    async def close(self) -> None:
        pass

    def _open(self, path: str, known: str | None, start: int) -> Upstream:
        asked = time.time()
        name = os.fsdecode(unquote_to_bytes(path.partition("?")[0][1:]))
        try:
            found = (self._root / name).resolve(strict=True)
            if not found.is_relative_to(self._root) or not stat.S_ISREG(found.stat().st_mode):
                raise FileNotFoundError
            file = found.open("rb", buffering=0)
        except (OSError, RuntimeError):  # The second is a loop of links.
            if not self._root.is_dir():
                raise Unavailable("the origin's folder is gone") from None
            return Upstream(404, CIMultiDict({"Content-Length": "0"}), asked)
        facts = os.fstat(file.fileno())
        kind, encoding = mimetypes.guess_type(f"/{name}")
        headers = {
            "Content-Length": str(facts.st_size),
            "Content-Type": kind if kind and not encoding else "application/octet-stream",
            "ETag": _tag(facts),
            "Last-Modified": formatdate(facts.st_mtime, usegmt=True),
        }
        upstream = Upstream(304 if known == _tag(facts) else 200, CIMultiDict(headers), asked, file)
        upstream.position = file.seek(start)
        return upstream


def origin_at(place: str, timeout: float, lifetime: float) -> Origin:
    return HttpOrigin(place, timeout, lifetime) if "://" in place else FolderOrigin(Path(place))


def _restrict(headers: CIMultiDict[str], target: Metadata, redirect: Metadata) -> None:
    """The target is stored under the redirect's path, so the limits of both must hold."""
    if redirect.vary:
        headers.add("Vary", ", ".join(redirect.vary))
    lifetime = redirect.born + redirect.lifetime - target.born
    if not redirect.shareable:
        headers["Cache-Control"] = "no-store"
    elif target.shareable and lifetime < target.lifetime:
        headers["Cache-Control"] = f"max-age={max(round(lifetime), 0)}"


def _tag(facts: os.stat_result) -> str:
    return f'"{facts.st_mtime_ns:x}-{facts.st_size:x}"'
