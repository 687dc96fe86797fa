"""Which origin and which rule a request falls under, and the key under which it is cached.

A host has entries of its own if the answer can depend on it: an origin or a rule names it, or its
origin is told the host. Its keys are then `//host/path`. All other hosts reach one origin in one
way, and share the keys `/path`. A key is thus enough to find the origin and the rule again, which
is all that a peer or a prefetch has.
"""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple, Self
from urllib.parse import unquote, unquote_plus

from edgeflock.serve.proxy.http.cache_key import host_name, normal_target, split_key

_REMEMBERED = 4096


class UnknownHost(ValueError):
    """No origin takes the request's host."""


@dataclass(frozen=True)
class OriginSettings:
    """The servers behind one host."""

    urls: tuple[str, ...]
    """Each a URL or a folder. The first that answers is used."""
    host: str | None = None
    """A name or a pattern such as `*.example`, in lower case. None for any other host."""
    pass_host: bool = False
    """Whether the origin gets the user's Host, and not its own name."""
    authority: str | None = None
    """A PEM file that vouches for the origin's certificate, in place of the system's."""


@dataclass(frozen=True)
class Rule:
    """How to cache the requests that match. All texts are patterns as in a shell."""

    host: str | None = None
    path: str = "*"
    fresh_seconds: float | None = None
    """The lifetime where the origin gives none."""
    override: bool = False
    """Whether `fresh_seconds` also replaces a lifetime that the origin gives."""
    error_seconds: float = 0.0
    bypass: bool = False
    ignore_query: tuple[str, ...] = ()
    ignore_cookies: tuple[str, ...] = ()

    def ignores_cookie(self, cookie: str) -> bool:
        """`cookie` is `name=value`, with anything after it."""
        return _matches(cookie.partition("=")[0].strip(), self.ignore_cookies)

    def without_ignored_cookies(self, headers: dict[str, str]) -> dict[str, str]:
        if not self.ignore_cookies or "cookie" not in headers:
            return headers
        others = dict(headers)
        cookies = (cookie.strip() for cookie in others.pop("cookie").split(";"))
        kept = "; ".join(each for each in cookies if each and not self.ignores_cookie(each))
        return others | {"cookie": kept} if kept else others

    def without_ignored_query(self, key: str) -> str:
        path, _, query = key.partition("?")
        if not self.ignore_query or not query:
            return key
        kept = [
            pair
            for pair in query.split("&")
            if not _matches(unquote_plus(pair.partition("=")[0]), self.ignore_query)
        ]
        return f"{path}?{'&'.join(kept)}" if kept else path


NO_RULE = Rule()


class Route(NamedTuple):
    """What a request's host and target come to."""

    key: str
    whole: str
    """The key with all its query, for a request that is only passed on."""
    rule: Rule


class Routing:
    """The origins and rules of a site. A named host comes before "any other"."""

    def __init__(self, origins: Sequence[OriginSettings], rules: Sequence[Rule] = ()) -> None:
        self.origins = sorted(origins, key=lambda origin: origin.host is None)
        self._rules = rules
        self._named = [each.host for each in self.origins if each.host]
        self._named += [rule.host for rule in rules if rule.host]
        self.plain = not (rules or self._named or any(each.pass_host for each in origins))
        """Whether every normal target is its own key."""
        self._routes: dict[tuple[str, str], Route] = {}

    def route(self, host: str, target: str) -> Route:
        """Raises `ValueError` for a faulty host or target, and `UnknownHost`."""
        if (route := self._routes.get((host, target))) is None:
            whole = self.key_start(host) + normal_target(target)
            rule = self.rule_of(whole)
            if len(self._routes) >= _REMEMBERED:
                self._routes.clear()
            route = self._routes[host, target] = Route(
                rule.without_ignored_query(whole), whole, rule
            )
        return route

    def key_start(self, host: str) -> str:
        """What comes before the path in the keys of a Host header's requests."""
        if self.plain:
            return ""
        origin = self._origin(name := host_name(host))
        if origin is None:
            raise UnknownHost(f"no origin is set for the host {name!r}")
        return f"//{name}" if name and (origin.pass_host or _matches(name, self._named)) else ""

    def origin_of(self, key: str) -> OriginSettings | None:
        return self._origin(split_key(key)[0])

    def rule_of(self, key: str) -> Rule:
        if not self._rules:
            return NO_RULE
        host, target = split_key(key)
        # As an origin would read it, so that no spelling of a path escapes its rule.
        path = re.sub("//+", "/", unquote(target.partition("?")[0]))
        for rule in self._rules:
            if (not rule.host or fnmatchcase(host, rule.host)) and fnmatchcase(path, rule.path):
                return rule
        return NO_RULE

    def describe(self) -> str:
        """The origins as a site stores them. One origin for all hosts is just its URL."""
        pairs = [(each.host, each.urls) for each in self.origins]
        alone = len(pairs) == 1 and pairs[0][0] is None and len(pairs[0][1]) == 1
        return pairs[0][1][0] if alone else json.dumps(pairs)

    @classmethod
    def described(cls, text: str) -> Self:
        pairs = json.loads(text) if text.startswith("[") else [(None, [text])]
        return cls([OriginSettings(tuple(urls), host) for host, urls in pairs])

    def continues(self, earlier: "Routing", key: str) -> bool:
        """Whether what was stored under `key` then is still this origin's: they share a server."""
        was, now = earlier.origin_of(key), self.origin_of(key)
        return bool(was and now and not set(was.urls).isdisjoint(now.urls))

    def _origin(self, host: str) -> OriginSettings | None:
        for origin in self.origins:
            if origin.host is None or (host and fnmatchcase(host, origin.host)):
                return origin
        return None


def _matches(text: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(text, pattern) for pattern in patterns)
