"""The origin: an HTTP server, or a folder. No request that a site makes leads outside it."""

import asyncio
import base64
import mimetypes
import os
import ssl
import stat
import time
from collections.abc import AsyncIterable, Mapping
from email.utils import formatdate
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

from multidict import CIMultiDict
from yarl import URL

from edgeflock.serve.proxy.http.cache_key import MAX_PUBLIC_PATH, checked_path
from edgeflock.serve.proxy.http.headers import VIA
from edgeflock.serve.proxy.http.request import Interim, range_header
from edgeflock.serve.proxy.sources.http_client import HttpClient
from edgeflock.serve.proxy.sources.reply import Unreachable
from edgeflock.serve.proxy.sources.upstream import Upstream, file_tag


class Origin(Protocol):
    """Where content comes from when no site has it."""

    async def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str],
        span: slice | None = None,
        body: AsyncIterable[bytes] | None = None,
        interim: Interim | None = None,
    ) -> Upstream:
        """Sends a request. An origin may ignore `span`, and send the whole body."""

    def resolve(self, path: str, reference: str) -> str | None:
        """The path that a URL in the response for `path` leads to. None if it leads elsewhere."""

    def close(self) -> None: ...


class HttpOrigin:
    """An HTTP server, of which the service may front only what is under one path."""

    def __init__(self, url: str, timeout: float, authority: str | None) -> None:
        self._root = URL(url)
        self._prefix = self._root.raw_path.rstrip("/")
        root = self._root
        tls = ssl.create_default_context(cafile=authority) if root.scheme == "https" else None
        self._http = HttpClient(root.raw_host or "", root.port or 0, tls, timeout)
        self._usual = {
            "Host": root.host_port_subcomponent or "",
            "Accept": "*/*",
            "Accept-Encoding": "identity",
            "User-Agent": "edgeflock",
        }
        if root.user is not None or root.password is not None:
            pair = f"{root.user or ''}:{root.password or ''}".encode()
            self._usual["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"

    async def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str],
        span: slice | None = None,
        body: AsyncIterable[bytes] | None = None,
        interim: Interim | None = None,
    ) -> Upstream:
        asked, ranged = time.time(), range_header(span)
        sent = CIMultiDict(self._usual)
        sent.update(headers, **ranged)
        sent["Via"] = ", ".join(filter(None, (headers.get("via"), VIA)))
        if body is None and method in ("POST", "PUT", "PATCH"):
            sent["Content-Length"] = "0"
        reply = await self._http.request(method, self._prefix + path, sent, body, interim)
        return Upstream.of(reply, asked, bool(ranged))

    def resolve(self, path: str, reference: str) -> str | None:
        try:
            target = urlsplit(urljoin(f"{self._root.origin()}{self._prefix}{path}", reference))
            there = URL(f"{target.scheme}://{target.netloc}")
            same = all(
                getattr(there, p) == getattr(self._root, p) for p in ("scheme", "host", "port")
            )
            if same and (full := target.path or "/").startswith(f"{self._prefix}/"):
                query = f"?{target.query}" if target.query else ""
                return checked_path(full.removeprefix(self._prefix) + query, MAX_PUBLIC_PATH)
        except ValueError:
            pass
        return None

    def close(self) -> None:
        self._http.close()


class FolderOrigin:
    """A folder, served as a web server would. A subfolder's page is its index.html."""

    def __init__(self, root: Path) -> None:
        self._root = root.resolve()

    async def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str],
        span: slice | None = None,
        body: AsyncIterable[bytes] | None = None,
        interim: Interim | None = None,
    ) -> Upstream:
        if method not in ("GET", "HEAD"):
            return _without_body(405, Allow="GET, HEAD")
        return await asyncio.to_thread(self._open, path, headers.get("If-None-Match"), span)

    def resolve(self, path: str, reference: str) -> str | None:
        # Its only redirects are its own, to full paths.
        return reference if reference.startswith("/") and not reference.startswith("//") else None

    def close(self) -> None:
        pass

    def _open(self, path: str, known: str | None, span: slice | None) -> Upstream:
        asked = time.time()
        path, mark, query = path.partition("?")
        name = os.fsdecode(unquote_to_bytes(path[1:]))
        try:
            if is_folder := (self._root / name).is_dir():
                name = f"./{name}/index.html"
            found = (self._root / name).resolve(strict=True)
            if not found.is_relative_to(self._root) or not stat.S_ISREG(found.stat().st_mode):
                raise FileNotFoundError
            if is_folder and not path.endswith("/"):
                return _without_body(301, Location=f"{path}/{mark}{query}")
            file = found.open("rb", buffering=0)
        except (OSError, RuntimeError):  # The second is a loop of links.
            if not self._root.is_dir():
                raise Unreachable("the origin's folder is gone") from None
            return _without_body(404)
        facts = os.fstat(file.fileno())
        kind, encoding = mimetypes.guess_type(f"/{name}")
        headers = {
            "Content-Length": str(facts.st_size),
            "Content-Type": kind if kind and not encoding else "application/octet-stream",
            "ETag": file_tag(facts),
            "Last-Modified": formatdate(facts.st_mtime, usegmt=True),
        }
        status = 304 if known == file_tag(facts) else 200
        upstream = Upstream(status, CIMultiDict(headers), asked, file)
        start, stop, _ = (span or slice(None)).indices(facts.st_size)
        if 0 < stop - start < facts.st_size:
            upstream.position, upstream.stop = file.seek(start), stop
        return upstream


def origin_at(place: str, timeout: float, authority: str | None) -> Origin:
    return HttpOrigin(place, timeout, authority) if "://" in place else FolderOrigin(Path(place))


def _without_body(status: int, **headers: str) -> Upstream:
    return Upstream(status, CIMultiDict({"Content-Length": "0", **headers}), time.time())
