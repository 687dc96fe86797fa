"""A response's status, headers and age, with the rules of RFC 9111 for storing and reusing it."""

import base64
import math
import re
from dataclasses import dataclass, replace
from email.utils import formatdate
from functools import cached_property
from typing import Self

from multidict import CIMultiDict

from edgeflock.serve.proxy.http.freshness import (
    Control,
    Lifetimes,
    control_of,
    may_share,
    stated_lifetime,
)
from edgeflock.serve.proxy.http.headers import (
    VIA,
    Headers,
    all_writable,
    delta_seconds,
    end_to_end,
    joined,
    names,
    timestamp,
)
from edgeflock.serve.proxy.http.request import CacheRequest

IMPLIED_VARY = "Edgeflock-Vary"
"""Kept among a response's headers, for what the site knows it to vary by. Users do not get it."""
# The first two are worked out again for each response, and the last describes one message.
_NOT_KEPT = ("Content-Length", "Age", "Content-Digest")
# The stored bytes depend on these, so a 304 cannot change them.
_NOT_UPDATED = ("Content-Encoding", "Repr-Digest", "ETag")
_NEVER_STALE = frozenset(("no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"))
_DIGEST = re.compile(r"sha-256=:([A-Za-z0-9+/]{43}=):")


@dataclass(frozen=True)
class Metadata:
    """All that is known of a response apart from its body."""

    headers: CIMultiDict[str]
    """The origin's own, without those of its connection."""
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
    status: int = 200

    @classmethod
    def of(cls, status: int, headers: Headers, asked: float, lifetimes: Lifetimes) -> Self:
        """Reads the origin's response to a request that was sent at the time `asked`."""
        kept = end_to_end(headers)
        for name in _NOT_KEPT:
            kept.popall(name, None)
        date = timestamp(kept.get("Date"))
        # Section 4.2.3: the age is the greater of what Date implies and what Age says.
        born = asked - delta_seconds(headers.get("Age", "").partition(",")[0].strip())
        if date is None:
            kept["Date"] = formatdate(date := asked, usegmt=True)
        control = control_of(headers)
        lifetime = lifetimes.of(status, stated_lifetime(kept, control, date))
        return cls(
            kept,
            0 if status == 204 else content_length(headers),
            stated_digest(headers),
            asked,
            min(born, date),
            lifetime or 0,
            lifetime is not None and may_share(status, headers, control),
            status,
        )

    def with_digest(self, digest: bytes) -> "Metadata":
        """As `dataclasses.replace` gives it, in a fraction of the time."""
        times = self.asked, self.born, self.lifetime
        return Metadata(self.headers, self.size, digest, *times, self.shareable, self.status)

    def confirmed_by(self, headers: Headers) -> bool:
        """Whether a 304 with `headers` speaks of this response, and not another version."""
        if "ETag" in headers:
            ours, theirs = self.headers.get("ETag", ""), headers["ETag"]
            # A server that compresses weakens its tag in a 200, and leaves it strong in a 304.
            return ours.removeprefix("W/") == theirs.removeprefix("W/")
        ours = self.headers.get("Last-Modified", "")
        return not ours or timestamp(headers.get("Last-Modified", ours)) == timestamp(ours)

    def updated(self, headers: Headers, asked: float, lifetimes: Lifetimes) -> "Metadata":
        """This response after the origin has confirmed it by a 304 with `headers`."""
        news, merged = end_to_end(headers), self.headers.copy()
        for name in _NOT_UPDATED:
            news.popall(name, None)
        for name in {*news, "Date"}:
            merged.popall(name, None)
        merged.extend(news)
        fresh = Metadata.of(self.status, merged, asked, lifetimes)
        return replace(fresh, size=self.size, digest=self.digest)

    def fresh(self, now: float) -> bool:
        return now - self.born < self.lifetime

    @cached_property
    def useful_seconds(self) -> float:
        """For how long a copy saves fetching its body: for good, if a 304 can renew it."""
        can_be_confirmed = "ETag" in self.headers or "Last-Modified" in self.headers
        return math.inf if can_be_confirmed else self.lifetime

    @property
    def must_revalidate(self) -> bool:
        return not _NEVER_STALE.isdisjoint(self.control)

    def usable_stale(self, directive: str, default: float, now: float) -> bool:
        """Whether `stale-if-error` or `stale-while-revalidate` lets it be served now."""
        stated = self.control.get(directive)
        seconds = default if stated is None else delta_seconds(stated)
        return not self.must_revalidate and now - self.born < self.lifetime + seconds

    def shared_with(self, request: CacheRequest) -> bool:
        """Whether a request with these credentials may fill the cache with it, or be given it.

        Section 3.5 has the rule for Authorization. With a cookie, a lifetime that the site only
        assumed is not enough: a page that says nothing about caching is often personal.
        """
        if "authorization" in request.headers:
            return not self.control.keys().isdisjoint(("public", "s-maxage", "must-revalidate"))
        if "cookie" in request.headers:
            stated = not self.control.keys().isdisjoint(("public", "s-maxage", "max-age"))
            return stated or "Expires" in self.headers
        return True

    @cached_property
    def control(self) -> Control:
        return control_of(self.headers)

    @cached_property
    def tags(self) -> frozenset[str]:
        """The names by which the origin lets it be purged."""
        keys = " ".join(self.headers.getall("Surrogate-Key", ())).split()
        tags = map(str.strip, joined(self.headers, "Cache-Tag").split(","))
        return frozenset(filter(None, (*keys, *tags)))

    @cached_property
    def vary(self) -> tuple[str, ...]:
        """The request headers that choose between this response and others at its path."""
        headers = self.headers
        if not ("Vary" in headers or "Content-Encoding" in headers or IMPLIED_VARY in headers):
            return ()
        # Some origins compress and forget to say that they vary.
        implied = {"accept-encoding"} if "Content-Encoding" in self.headers else set()
        implied |= names(joined(self.headers, IMPLIED_VARY))
        return tuple(sorted(names(joined(self.headers, "Vary")) | implied))

    @property
    def outgoing(self) -> CIMultiDict[str]:
        """The headers that users get with it, apart from Age and Cache-Status."""
        # Earlier releases stored control bytes as they came.
        headers = all_writable(self.headers.copy())
        headers.popall("Cache-Status", None)
        headers.popall(IMPLIED_VARY, None)
        if "Date" not in headers:
            headers["Date"] = formatdate(self.born, usegmt=True)
        headers["Via"] = ", ".join((*headers.getall("Via", ()), VIA))
        if self.status == 200 and self.size is not None:
            headers["Accept-Ranges"] = "bytes"
        if self.status == 200 and self.digest:
            headers["Repr-Digest"] = f"sha-256=:{base64.b64encode(self.digest).decode()}:"
            headers.setdefault("ETag", f'"{self.digest[:16].hex()}"')
        return headers

    @cached_property
    def passes_unchanged(self) -> bool:
        """Whether a hit needs only `encoded`, its Age and the site's own Cache-Status."""
        sent = self.headers
        rewritten = "Cache-Status" in sent or "Location" in sent or "Content-Location" in sent
        return self.status == 200 and not rewritten

    @cached_property
    def encoded(self) -> bytes:
        """The start of a whole 200: its status line, `outgoing` and its length."""
        lines = "\r\n".join(map(": ".join, self.outgoing.items()))
        return f"HTTP/1.1 200 OK\r\n{lines}\r\nContent-Length: {self.size}\r\n".encode()

    def validators(self) -> dict[str, str]:
        """The headers that ask the origin whether the body has changed."""
        pairs = ("If-None-Match", "ETag"), ("If-Modified-Since", "Last-Modified")
        found = {asks: self.headers[name] for asks, name in pairs if name in self.headers}
        return found if self.status == 200 else {}

    def satisfies_if_range(self, condition: str | None) -> bool:
        """Whether a range may be taken from this response. A weak tag never allows it."""
        if condition is None:
            return True
        validators = self.outgoing.get("ETag"), self.headers.get("Last-Modified")
        return condition in validators and not condition.startswith("W/")


def content_length(headers: Headers) -> int | None:
    length = headers.get("Content-Length", "")
    return int(length) if length.isascii() and length.isdecimal() else None


def stated_digest(headers: Headers) -> bytes | None:
    """The SHA-256 in Repr-Digest (RFC 9530)."""
    found = _DIGEST.search(headers.get("Repr-Digest", ""))
    return base64.b64decode(found[1]) if found else None
