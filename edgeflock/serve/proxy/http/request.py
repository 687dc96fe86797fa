"""A GET or HEAD, as the cache sees it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from typing import Self

from aiohttp import web

from edgeflock.serve.proxy.http.headers import Headers, directives, joined

Interim = Callable[[int, Headers], None]
"""Is told of each 1xx response, such as 103 Early Hints."""


class Cause(Enum):
    """Who wants the response."""

    USER = "user"
    """A user of this site."""
    FORWARDED = "forwarded"
    """A user of another site, whose policy routed the miss through this one."""
    BACKGROUND = "background"
    """No one is waiting: it is a prefetch or a revalidation, and counts as no demand."""


@dataclass(slots=True)
class CacheRequest:
    """What decides which response a request may be given, and what its sources are told.

    No one changes it. It is not frozen only because that makes it four times as slow to create.
    """

    method: str
    path: str
    """The cache key."""
    headers: Mapping[str, str]
    """Those that may go to the origin, by their names in lower case."""
    cause: Cause = Cause.USER
    span: slice | None = None
    """The byte range that is wanted. A negative start counts from the end."""
    if_range: str | None = None
    no_store: bool = False
    interim: Interim | None = None

    @classmethod
    def of(
        cls,
        request: web.BaseRequest,
        path: str,
        headers: Mapping[str, str],
        interim: Interim | None = None,
    ) -> Self:
        return cls(
            request.method,
            path,
            headers,
            Cause.USER,
            byte_range(request),
            request.headers.get("If-Range"),
            "no-store" in directives(joined(request.headers, "Cache-Control")),
            interim,
        )

    @property
    def has_credentials(self) -> bool:
        return "authorization" in self.headers or "cookie" in self.headers

    def in_background(self) -> "CacheRequest":
        """A request for the whole of the same item, which no user waits for."""
        return CacheRequest(
            "GET", self.path, self.headers, Cause.BACKGROUND, no_store=self.no_store
        )


def byte_range(request: web.BaseRequest) -> slice | None:
    """A GET's one range. Several ranges, or a faulty one, are answered with the whole body."""
    text = request.headers.get("Range")
    # aiohttp reads a suffix of no bytes as the whole body.
    if text and request.method == "GET" and text.rstrip("0") != "bytes=-":
        with suppress(ValueError):
            return request.http_range
    return None


def range_header(span: slice | None) -> dict[str, str]:
    """The header that asks a source for `span`. The whole body needs none."""
    if span is None or (not span.start and span.stop is None):
        return {}
    if span.start < 0:
        return {"Range": f"bytes={span.start}"}
    return {"Range": f"bytes={span.start}-{'' if span.stop is None else span.stop - 1}"}
