"""Cache keys: how a request names an item.

A path is the request's target with its query, spelled as the client sent it. An item is a path
and, where the origin's response varies, the request headers that chose it:
`/a?b#accept-language=fr`.
"""

import re
import string
from collections.abc import Iterable, Mapping
from functools import lru_cache
from urllib.parse import parse_qsl, quote, unquote_to_bytes, urlencode

MAX_PATH = 2048
MAX_PUBLIC_PATH = 8000

# Some origins decode twice, or drop what follows a semicolon, before they look for dots.
_DOT_SEGMENT = re.compile(rb"(^|[/\\])\.\.?[ ]*($|[/\\;])")
_CONTROL = re.compile(rb"[\x00-\x1f\x7f]")


@lru_cache(maxsize=4096)
def checked_path(target: str, limit: int = MAX_PATH) -> str:
    """The target, unchanged if it is ASCII. Raises `ValueError` if it could leave the origin."""
    if len(target) > limit:
        raise ValueError(f"a path may have at most {limit:,} characters")
    if not target.startswith("/") or target.startswith("//") or "#" in target:
        raise ValueError("a path begins with one slash, and has no fragment")
    target = percent_encoded(target)
    once = unquote_to_bytes(target.partition("?")[0])
    if _CONTROL.search(once) or any(map(_DOT_SEGMENT.search, (once, unquote_to_bytes(once)))):
        raise ValueError("a path may not have dot segments or control characters")
    return target


def percent_encoded(target: str) -> str:
    """Encodes only what cannot stand in a request line: spaces, controls and non-ASCII."""
    return quote(target.encode(errors="surrogateescape"), safe=string.punctuation)


def item_of(path: str, vary: Iterable[str], headers: Mapping[str, str]) -> str:
    chosen = urlencode([(name, headers[name]) for name in vary if name in headers])
    return f"{path}#{chosen}" if chosen else path


def path_of(item: str) -> str:
    return item.partition("#")[0]


def request_for(item: str) -> tuple[str, dict[str, str]]:
    """The path and headers that fetch `item`."""
    path, _, chosen = item.partition("#")
    return path, dict(parse_qsl(chosen, keep_blank_values=True))
