"""Reads the origins, rules and limits of a site's file. Each error names the key and the cure."""

import re
import ssl
from collections.abc import Callable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from ipaddress import ip_network
from pathlib import Path
from typing import Any, TypeVar

from yarl import URL

from edgeflock.model.units import amount, seconds
from edgeflock.serve.proxy.routing import OriginSettings, Rule
from edgeflock.serve.proxy.settings import ProxySettings

TABLE_KEYS = (
    *("origins", "rules", "pass_address", "trusted_balancers", "max_connections", "send_timeout"),
    "log_size",
)
_FIELDS = {
    "fresh": "fresh_seconds",
    "fresh_errors": "error_seconds",
    "send_timeout": "send_seconds",
    "log_size": "log_bytes",
}
"""The keys whose fields have other names."""

T = TypeVar("T")
Readers = Mapping[str, Callable[[Any], Any]]


class _Misfit(ValueError):
    """A faulty value. Its place grows as the error passes up through lists and tables."""

    def __init__(self, place: str, why: object) -> None:
        self.place, self.why = place, why
        super().__init__(f"{place.removeprefix('.')}: {why}")


def with_tables(
    settings: ProxySettings, document: Mapping[str, Any], folder: Path
) -> ProxySettings:
    """`settings`, with the document's `TABLE_KEYS`. Paths are beside `folder`'s files.

    Raises `ValueError`, whose text begins with the key, such as `rules[2].fresh`. The first is 1.
    """
    readers: Readers = {
        "origins": partial(_list, partial(_origin, folder)),
        "rules": partial(_list, _rule),
        "pass_address": _flag,
        "trusted_balancers": partial(_list, _addresses),
        "max_connections": _count,
        "send_timeout": _time,
        "log_size": amount,
    }
    given = {key: document[key] for key in TABLE_KEYS if key in document}
    settings = replace(settings, **_table(readers, given))
    hosts: list[str | None] = [None] if settings.origin else []
    for number, origin in enumerate(settings.origins, 1):
        if origin.host in hosts:
            whose = f"the host {origin.host}" if origin.host else "any other host"
            raise _Misfit(
                f"origins[{number}]",
                f"{whose} has an origin already. Set `host`, or for failover list both in `urls`.",
            )
        hosts.append(origin.host)
    if not hosts:
        raise _Misfit("origins", 'there is none. Add [[origins]] with urls = ["http://..."].')
    for number, rule in enumerate(settings.rules, 1):
        named = rule.host and "*" not in rule.host
        if named and not settings.routing.origin_of(f"//{rule.host}/"):
            raise _Misfit(f"rules[{number}].host", f"{rule.host} has no origin. Add one for it.")
    if settings.trusted_balancers and not (settings.pass_address or settings.access_log):
        raise _Misfit("trusted_balancers", "it has no effect. Set pass_address or access_log too.")
    return settings


def origin_url(text: str, folder: Path) -> str:
    """An origin's URL in one spelling, or its folder's full path. Raises `ValueError`."""
    cure = "Give an http:// or https:// URL with no query, or a folder."
    try:
        url = URL(text)
        (url.raw_host or "").encode("idna")
    except ValueError:
        raise ValueError(f"{text!r} is not a URL. {cure}") from None
    if "://" in text and url.scheme != "file":
        if url.scheme not in ("http", "https") or not url.host or url.query_string:
            raise ValueError(f"{text!r} cannot be used. {cure}")
        return str(url).rstrip("/")
    path = (folder / (url.path if url.scheme == "file" else text)).resolve()
    # An empty text, as from an unset variable, would mean the working folder.
    if not text or not path.is_dir():
        raise ValueError(f"{text!r}: no such folder. {cure}")
    return str(path)


def _origin(folder: Path, table: object) -> OriginSettings:
    readers: Readers = {
        "urls": partial(_list, lambda url: origin_url(_text(url), folder)),
        "host": _host,
        "pass_host": _flag,
        "authority": partial(_authority, folder),
    }
    if not (fields := _table(readers, table)).get("urls"):
        raise _Misfit(".urls", 'there is none. Write urls = ["http://10.0.0.8"].')
    origin = OriginSettings(**fields)
    if origin.authority and not any(url.startswith("https://") for url in origin.urls):
        raise _Misfit(".authority", "it is for https:// URLs. Use one, or leave it out.")
    if origin.pass_host and not any("://" in url for url in origin.urls):
        raise _Misfit(".pass_host", "a folder takes no Host. Leave it out.")
    return origin


def _rule(table: object) -> Rule:
    readers: Readers = {
        "host": _host,
        "path": _path,
        "fresh": partial(_time, zero=True),
        "override": _flag,
        "fresh_errors": partial(_time, zero=True),
        "bypass": _flag,
        "ignore_query": _patterns,
        "ignore_cookies": _patterns,
    }
    rule = Rule(**_table(readers, table))
    if rule.override and rule.fresh_seconds is None:
        raise _Misfit(".override", "it needs a lifetime. Add `fresh`.")
    if rule.bypass and rule != Rule(rule.host, rule.path, bypass=True):
        raise _Misfit(".bypass", "nothing is cached, so only `host` and `path` go with it.")
    return rule


def _table(readers: Readers, table: object) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{table!r} is not a table. Write one with {', '.join(readers)}.")
    for key in table.keys() - readers.keys():
        near = get_close_matches(key, readers, 1) or readers
        raise _Misfit(f".{key}", f"there is no such key. Use {', '.join(near)}.")
    return {_FIELDS.get(key) or key: _at(f".{key}", readers[key], table[key]) for key in table}


def _list(read: Callable[[Any], T], values: object) -> tuple[T, ...]:
    if not isinstance(values, list):
        cure = "Head it with [[double brackets]]" if isinstance(values, dict) else "Put it in [ ]"
        raise ValueError(f"this takes a list. {cure}.")
    return tuple(_at(f"[{number}]", read, value) for number, value in enumerate(values, 1))


def _at(place: str, read: Callable[[Any], T], value: object) -> T:
    try:
        return read(value)
    except _Misfit as error:
        raise _Misfit(place + error.place, error.why) from None
    except ValueError as error:
        raise _Misfit(place, error) from None


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{value!r} is not text. Put it in quotes.")
    return value


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{value!r} cannot be used. Write true or false, without quotes.")
    return value


def _count(value: object) -> int:
    if type(value) is not int or value < 1:
        raise ValueError(f"{value!r} cannot be used. Write a whole number, 1 or more.")
    return value


def _time(value: object, zero: bool = False) -> float:
    return seconds(str(value), zero=zero)


def _patterns(value: object) -> tuple[str, ...]:
    return ("*",) * value if isinstance(value, bool) else _list(_text, value)


def _host(value: object) -> str:
    host = _text(value).lower().removesuffix(".")
    if not re.fullmatch(r"[a-z0-9_*-]+(\.[a-z0-9_*-]+)*", host):
        raise ValueError(
            f'{value!r} is not a host. Write a name in ASCII with no port, such as "a.example" '
            'or "*.example".'
        )
    return host


def _path(value: object) -> str:
    if not (path := _text(value)).startswith(("/", "*")):
        raise ValueError(f'{path!r} matches no path. Begin it with / or *, as in "/static/*".')
    return path


def _addresses(value: object) -> str:
    try:
        return str(ip_network(_text(value), strict=False))
    except ValueError:
        raise ValueError(f'{value!r} is no address. Write "10.0.0.5" or "10.0.0.0/24".') from None


def _authority(folder: Path, value: object) -> str:
    path = (folder / _text(value)).absolute()
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except OSError as error:
        why = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ValueError(f"cannot use {path}: {why}. Name a PEM file.") from None
    return str(path)
