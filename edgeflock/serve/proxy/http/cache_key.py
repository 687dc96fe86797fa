"""How requests become items.

A path is what follows `/content`, with its query, in one spelling. An item is a path and, where
the origin's answer varies, the request headers that chose it: `/a?b#accept-language=fr`.
"""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from urllib.parse import parse_qsl, quote, unquote_to_bytes, urlencode

MAX_PATH = 2048

# Some origins decode twice, or drop what follows a semicolon, before they look for dots.
_CLIMBS = re.compile(rb"(^|[/\\])\.\.?[ ]*($|[/\\;])")
_UNSAFE = re.compile(rb"[\x00-\x1f\x7f/\\]")
_WITHHELD = re.compile(
    r"authorization|cookie|host|range|connection|keep-alive|te|trailer|transfer-encoding|upgrade"
    r"|expect|forwarded|via|accept-encoding|cache-control|pragma|x-real-ip"
    r"|(if|content|proxy|x-forwarded|edgeflock)-.*"
)


@lru_cache(maxsize=4096)
def clean_path(raw: str) -> str:
    """The one spelling of a path. Raises `ValueError` if it could lead outside the origin."""
    if len(raw) > MAX_PATH:
        raise ValueError(f"a path may have at most {MAX_PATH:,} characters")
    path, _, query = raw.partition("?")
    parts = [unquote_to_bytes(_bytes(part)) for part in path.split("/")[1:]]
    if not path.startswith("/") or b"" in parts[:-1]:
        raise ValueError("a path may not have an empty part")
    if any(_UNSAFE.search(part) or _CLIMBS.search(unquote_to_bytes(part)) for part in parts):
        raise ValueError("a path may not have dot segments, backslashes or control characters")
    path = "".join(f"/{quote(part, safe='!$&()*+,=:@')}" for part in parts)
    return f"{path}?{quote(_bytes(query), safe='!$&()*+,;=:@/?%[]')}" if query else path


def forwardable(headers: Mapping[str, str]) -> dict[str, str]:
    """The request headers that an origin could be told, by their names in lower case."""
    told: dict[str, str] = {}
    for name, value in headers.items():
        if not _WITHHELD.fullmatch(name := name.lower()) and value.isascii():
            told[name] = f"{told[name]}, {value}" if name in told else value
    return told


def item_of(path: str, vary: Iterable[str], told: Mapping[str, str]) -> str:
    chosen = urlencode([(name, told[name]) for name in vary if name in told])
    return f"{path}#{chosen}" if chosen else path


def request_for(item: str) -> tuple[str, dict[str, str]]:
    """The path and headers that fetch `item`."""
    path, _, chosen = item.partition("#")
    return path, dict(parse_qsl(chosen, keep_blank_values=True))


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
