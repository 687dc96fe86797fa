"""What is known of a response apart from its body, and the caching rules of RFC 9111."""

import base64
import re
from dataclasses import dataclass, replace
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property
from typing import Self

from multidict import CIMultiDict, CIMultiDictProxy

Headers = CIMultiDict[str] | CIMultiDictProxy[str]

_KEPT = (
    "Content-Type",
    "Content-Encoding",
    "Content-Language",
    "Content-Disposition",
    "Content-Security-Policy",
    "X-Content-Type-Options",
    "Cache-Control",
    "Expires",
    "ETag",
    "Last-Modified",
    "Vary",
)
_DIRECTIVE = re.compile(r'([\w-]+)\s*(?:=\s*(?:"([^"]*)"|([^\s,]*)))?')
_DIGEST = re.compile(r"sha-256=:([A-Za-z0-9+/]{43}=):")
_LONGEST = 1 << 31


@dataclass(frozen=True)
class Metadata:
    headers: dict[str, str]
    size: int | None
    digest: bytes | None
    """The body's SHA-256."""
    asked: float
    """When the origin was asked. A purge voids whatever was asked for before it."""
    born: float
    """When the response's age was 0."""
    lifetime: float
    shareable: bool
    """Whether it may be stored, or given to anyone but the user who asked."""

    @classmethod
    def of(cls, headers: Headers, asked: float, default_lifetime: float) -> Self:
        kept = {
            name: ", ".join(headers.getall(name)).encode(errors="ignore").decode()
            for name in _KEPT
            if name in headers
        }
        length = headers.get("Content-Length", "")
        digest = _DIGEST.search(headers.get("Repr-Digest", ""))
        return cls(
            kept,
            int(length) if length.isdecimal() else None,
            base64.b64decode(digest[1]) if digest else None,
            asked,
            asked - _seconds(headers.get("Age", "")),
            _lifetime(kept, timestamp(headers.get("Date")) or asked, default_lifetime),
            _may_share(headers),
        )

    def confirmed(self, headers: Headers, asked: float, default_lifetime: float) -> "Metadata":
        """This meta after the origin has answered 304 with `headers`."""
        merged = CIMultiDict(self.headers)
        merged.update(headers)
        return replace(
            Metadata.of(merged, asked, default_lifetime), size=self.size, digest=self.digest
        )

    def fresh(self, now: float) -> bool:
        return now - self.born < self.lifetime

    @cached_property
    def vary(self) -> tuple[str, ...]:
        # The origin is always asked for an uncompressed body.
        return tuple(sorted(_names(self.headers.get("Vary", "")) - {"accept-encoding"}))

    @cached_property
    def outgoing(self) -> CIMultiDict[str]:
        """The headers that every answer with this meta carries."""
        headers = CIMultiDict(self.headers)
        if self.size is not None:
            headers["Accept-Ranges"] = "bytes"
        if self.digest:
            headers["Repr-Digest"] = f"sha-256=:{base64.b64encode(self.digest).decode()}:"
            headers.setdefault("ETag", f'"{self.digest[:16].hex()}"')
        return headers

    def validators(self) -> dict[str, str]:
        """The headers that ask the origin whether the body has changed."""
        pairs = ("If-None-Match", "ETag"), ("If-Modified-Since", "Last-Modified")
        return {asks: self.headers[name] for asks, name in pairs if name in self.headers}


def _may_share(headers: Headers) -> bool:
    control = _directives(", ".join(headers.getall("Cache-Control", ())))
    vary = _names(",".join(headers.getall("Vary", ())))
    return not (
        control.keys() & {"no-store", "private"}
        or vary & {"*", "authorization", "cookie"}
        or "Set-Cookie" in headers
    )


def timestamp(date: str | None) -> float | None:
    try:
        parts = parsedate_tz(date)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None


def _lifetime(headers: dict[str, str], date: float, default: float) -> float:
    control = _directives(headers.get("Cache-Control", ""))
    if "no-cache" in control:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in control:
            return _seconds(control[name])
    if "Expires" in headers:
        return max((timestamp(headers["Expires"]) or 0) - date, 0)
    return default


def _directives(text: str) -> dict[str, str]:
    """Where a directive is repeated, the first counts."""
    return {name: quoted or bare for name, quoted, bare in _DIRECTIVE.findall(text.lower())[::-1]}


def _names(text: str) -> set[str]:
    return set(text.lower().replace(",", " ").split())


def _seconds(text: str) -> float:
    return min(float(text), _LONGEST) if text.isdecimal() else 0
