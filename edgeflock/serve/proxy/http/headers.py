"""Parses header values, and chooses the headers that a proxy may pass on."""

import re
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from functools import lru_cache
from typing import NamedTuple, Self

from multidict import CIMultiDict, CIMultiDictProxy

Headers = CIMultiDict[str] | CIMultiDictProxy[str]

VIA = "1.1 edgeflock"
LONGEST_SECONDS = 1 << 31

# RFC 9110, section 7.6.1, and the names under which sites talk to each other.
_HOP_BY_HOP = re.compile(
    r"connection|keep-alive|te|trailer|transfer-encoding|upgrade|(proxy|edgeflock)-.*"
)
# Frameworks trust these to come from a proxy, so a user could poison the cache with them.
_NEVER_FORWARDED = re.compile(
    r"host|expect|content-length|forwarded|x-forwarded-.*|x-(real-ip|host|original-url|rewrite-url)"
)
# On a GET or HEAD the cache acts on these itself, or must not be misled by them.
_FOR_THE_CACHE = re.compile(
    r"range|cache-control|pragma|(if|content)-.*|x-(http-)?method(-override)?"
)
_PUBLIC_ONLY = frozenset(("authorization", "cookie", "via", "accept-encoding"))
_URLS = ("location", "content-location", "link", "referer")
_LONGEST_FORWARDED = 256
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_CODINGS = ("br", "gzip", "zstd")
_DIRECTIVE = re.compile(r'([\w-]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')


def end_to_end(headers: Mapping[str, str]) -> CIMultiDict[str]:
    """The headers without those that concern only one connection."""
    kept = CIMultiDict(headers)
    for name in _of_one_hop(tuple(kept), joined(kept, "Connection")):
        kept.popall(name, None)
    return all_writable(kept)


@lru_cache(maxsize=128)
def _of_one_hop(present: tuple[str, ...], connection: str) -> list[str]:
    listed = names(connection)
    return [
        name for name in present if name.lower() in listed or _HOP_BY_HOP.fullmatch(name.lower())
    ]


def all_writable(headers: CIMultiDict[str]) -> CIMultiDict[str]:
    """The same object, unless a value has to change."""
    if "".join(headers.values()).isprintable():
        return headers
    return CIMultiDict((name, writable(name, value)) for name, value in headers.items())


def writable(name: str, value: str) -> str:
    """A byte that is not UTF-8 was read as a surrogate. A control byte becomes a space."""
    if value.isprintable():
        return value
    in_url = name.lower() in _URLS

    def written(surrogate: re.Match[str]) -> str:
        byte = ord(surrogate[0]) - 0xDC00
        return f"%{byte:02X}" if in_url else chr(byte)

    return re.sub("[\udc80-\udcff]", written, _CONTROL.sub(" ", value))


class Claims(NamedTuple):
    """What a request says of whom it is for and from. None of it is passed on as it is."""

    host: str
    forwarded_for: str | None
    forwarded_proto: str | None

    @classmethod
    def of(cls, headers: Headers) -> Self:
        # The last hops are those that can be trusted, so a long list loses its first ones.
        hops = joined(headers, "X-Forwarded-For")
        if len(hops) > _LONGEST_FORWARDED:
            hops = hops[-_LONGEST_FORWARDED:].partition(",")[2].strip()
        scheme = joined(headers, "X-Forwarded-Proto")
        return cls(headers.get("Host", ""), writable("", hops) or None, scheme or None)


def forwarded(headers: Mapping[str, str]) -> dict[str, str]:
    """A public user's headers as the origin gets them, by their names in lower case."""
    kept: dict[str, str] = {}
    for name, value in end_to_end(headers).items():
        if not _NEVER_FORWARDED.fullmatch(_as_cgi(name := name.lower())):
            joint = "; " if name == "cookie" else ", "
            kept[name] = f"{kept[name]}{joint}{value}" if name in kept else value
    return kept


def forwarded_on_miss(headers: Mapping[str, str], public: bool) -> dict[str, str]:
    """Those of a GET or HEAD. A session's token and cookies stay at the site."""
    kept = {
        name: value
        for name, value in forwarded(headers).items()
        if not _FOR_THE_CACHE.fullmatch(_as_cgi(name)) and (public or name not in _PUBLIC_ONLY)
    }
    if codings := _accepted_codings(kept.pop("accept-encoding", "")):
        kept["accept-encoding"] = codings
    if "accept-language" in kept:
        kept["accept-language"] = _accepted_languages(kept["accept-language"])
    return kept


def _as_cgi(name: str) -> str:
    """CGI and WSGI read an underscore as a hyphen."""
    return name.replace("_", "-")


def joined(headers: Headers, name: str) -> str:
    return ", ".join(headers.getall(name, ()))


def names(text: str) -> set[str]:
    """The members of a list of header names, in lower case."""
    return set(text.lower().replace(",", " ").split()) if text else set()


def directives(text: str) -> dict[str, str]:
    """The directives of a Cache-Control value. Where one is repeated, the first counts."""
    return {name: quoted or bare for name, quoted, bare in _DIRECTIVE.findall(text.lower())[::-1]}


def delta_seconds(text: str) -> float:
    """A number of seconds, or 0 if it is not valid."""
    return min(float(text), LONGEST_SECONDS) if text.isascii() and text.isdecimal() else 0


@lru_cache(maxsize=128)
def timestamp(date: str | None) -> float | None:
    """An HTTP date in any of its three forms, or None if it is not valid."""
    try:
        parts = parsedate_tz(date)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=256)
def _accepted_codings(text: str) -> str:
    """Accept-Encoding in one spelling, so that browsers share a few compressed variants."""
    members = (member.partition(";") for member in text.lower().replace(" ", "").split(","))
    accepted = {name for name, _, weight in members if not re.fullmatch(r"q=0\.?0*", weight)}
    return ", ".join(coding for coding in _CODINGS if coding in accepted)


@lru_cache(maxsize=256)
def _accepted_languages(text: str) -> str:
    """Accept-Language as browsers spell it. The order stays, since origins read it as a ranking."""

    def spelled(member: str) -> str:
        tag, mark, weight = member.partition(";")
        language, *subtags = tag.split("-")
        # RFC 5646, section 2.1.1: a region in capitals, and a script with one.
        cased = ({2: each.upper(), 4: each.title()}.get(len(each), each) for each in subtags)
        return "-".join((language, *cased)) + mark + weight

    return ",".join(map(spelled, filter(None, "".join(text.lower().split()).split(","))))
