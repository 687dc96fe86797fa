"""Whether a response may be stored, and for how long, under RFC 9111 and RFC 9213."""

import re
from collections.abc import Mapping
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple

from edgeflock.serve.proxy.http.headers import (
    Headers,
    delta_seconds,
    directives,
    joined,
    names,
    timestamp,
)

Control = Mapping[str, str]
"""Directives by name. Responses with the same ones share the object."""

SERVER_ERRORS = (500, 502, 503, 504)
_STORED_BY_DEFAULT = frozenset((200, 203, 204, 301, 308))
_BRIEFLY_STORED = frozenset((404, 410, *SERVER_ERRORS))
# These answer one request's range, conditions or credentials, or RFC 6585 forbids storing them.
_NEVER_STORED = frozenset((206, 304, 401, 407, 412, 416, 428, 429, 431, 511))
_UNDERSTOOD = frozenset(HTTPStatus)

# The three forms of RFC 9110, section 5.6.7.
_TIME = r"\d\d:\d\d:\d\d"
_DATE = re.compile(
    rf"[a-z]{{3}}, \d\d [a-z]{{3}} \d{{4}} {_TIME} GMT"
    rf"|[a-z]{{6,9}}, \d\d-[a-z]{{3}}-\d\d {_TIME} GMT"
    rf"|[a-z]{{3}} [a-z]{{3}} [ \d]\d {_TIME} \d{{4}}",
    re.ASCII | re.IGNORECASE,
)
# A member of a dictionary of RFC 8941. No directive takes an inner list.
_KEY = r"[a-z*][a-z0-9_.*-]*"
_VALUE = (
    r"""-?\d+(?:\.\d+)?|"(?:[^"\\]|\\["\\])*"|[A-Za-z*][\w!#$%&'*+.^`|~:/-]*|\?[01]|:[\w+/=]*:"""
)
_MEMBER = re.compile(
    rf"({_KEY})(?:=({_VALUE}))?(?:; *{_KEY}(?:=(?:{_VALUE}))?)*(?:[ \t]*,[ \t]*(?!$)|$)", re.ASCII
)
_IN_SECONDS = ("max-age", "s-maxage", "stale-if-error", "stale-while-revalidate")


class Lifetimes(NamedTuple):
    """What the operator says of a response's lifetime."""

    default: float = 0.0
    override: bool = False
    """Whether `default` also replaces a lifetime that the origin states."""
    errors: float = 0.0

    def of(self, status: int, stated: float | None) -> float | None:
        """None if a response of this status is not stored without a lifetime, and has none."""
        if status in _STORED_BY_DEFAULT:
            return self.default if stated is None or self.override else stated
        if stated is None and status in _BRIEFLY_STORED:
            stated = self.errors
        return stated or None


def _targeted_control(text: str) -> dict[str, str]:
    """The directives of CDN-Cache-Control. A faulty one has none, and so counts as absent."""
    at, found = 0, {}
    while at < len(text):
        if not (member := _MEMBER.match(text, at)):
            return {}
        name, value, at = member[1], member[2] or "", member.end()
        if name in _IN_SECONDS and not value.isdecimal():
            return {}
        if value != "?0":
            found[name] = value
    return found


def control_of(headers: Headers) -> Control:
    """The directives that bind a site. CDN-Cache-Control replaces all but `private`."""
    return _control(joined(headers, "Cache-Control"), joined(headers, "CDN-Cache-Control"))


@lru_cache(maxsize=128)
def _control(cache_control: str, cdn_cache_control: str) -> Control:
    general = directives(cache_control)
    if targeted := _targeted_control(cdn_cache_control):
        return targeted | ({"private": ""} if "private" in general else {})
    return general


def may_share(status: int, headers: Headers, control: Control) -> bool:
    # Section 5.2.2.3: the no-store beside must-understand is for caches that do not.
    refused = status not in _UNDERSTOOD if "must-understand" in control else "no-store" in control
    return not (
        refused
        or status in _NEVER_STORED
        or "private" in control
        or names(joined(headers, "Vary")) & {"*", "authorization", "cookie"}
        or "Set-Cookie" in headers
        or "Set-Cookie2" in headers
        or headers.get("Content-Type", "").startswith("text/event-stream")
    )


def stated_lifetime(headers: Headers, control: Control, date: float) -> float | None:
    if "no-cache" in control:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in control:
            return delta_seconds(control[name])
    if "Expires" in headers and not _targeted_control(joined(headers, "CDN-Cache-Control")):
        # Section 5.3: a date that is not valid, or two that differ, lie in the past.
        expires, *others = set(headers.getall("Expires"))
        valid = not others and _DATE.fullmatch(expires)
        return max((timestamp(expires) or 0) - date, 0) if valid else 0
    return None
