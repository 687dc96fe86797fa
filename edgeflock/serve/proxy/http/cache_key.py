"""Cache keys: how a request names an item.

A key is the request's target with its query, spelled as the client sent it but for dot segments
and leading slashes. A host that has entries of its own comes first: `//a.example/a?b`. An item is
a key and, where the origin's response varies, the request headers that chose it:
`/a?b#accept-language=fr`.
"""

import re
import string
from collections.abc import Iterable, Mapping
from functools import lru_cache
from urllib.parse import parse_qsl, quote, unquote_to_bytes, urlencode

MAX_PATH = 2048
MAX_PUBLIC_PATH = 8000

_HOST = re.compile(r"([a-z0-9_.-]{0,254}|\[[0-9a-f:.]{2,45}\])(:\d*)?", re.ASCII)
_ABSOLUTE = re.compile(r"https?://([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
# Some origins decode twice, or drop what follows a semicolon, before they look for dots.
_DOT_SEGMENT = re.compile(rb"(^|[/\\])\.\.?[ ]*($|[/\\;])")
_PLAIN = re.compile(r"(/[\w~,=+@:-][\w.~,=+@:-]*)+/?(\?[!\"$-~]*)?", re.ASCII)
"""Most targets: no escapes in the path, and no segment that is empty or begins with a dot."""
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
        raise ValueError("a path may not have disguised dot segments or control characters")
    return target


def normal_target(target: str) -> str:
    """The target with one leading slash and no plain dot segments (RFC 3986, section 5.2.4).

    The origin is asked for this, so it cannot read the dots in another way than the cache did.
    Raises `ValueError` if they lead above the root, or are disguised.
    """
    if len(target) <= MAX_PUBLIC_PATH and _PLAIN.fullmatch(target):
        return target
    path, mark, query = target.partition("?")
    if path.startswith("/") and ("/." in path or path.startswith("//")):
        kept: list[str] = []
        for segment in (segments := path.lstrip("/").split("/")):
            if segment == ".." and not kept:
                raise ValueError("a path may not lead above the root")
            if segment == "..":
                kept.pop()
            elif segment != ".":
                kept.append(segment)
        if segments[-1] in (".", ".."):
            kept.append("")
        path = "/" + "/".join(kept).lstrip("/")
    return checked_path(path + mark + query, MAX_PUBLIC_PATH)


def host_and_target(host: str, target: str) -> tuple[str, str]:
    """A target that is a whole URL overrules the Host header (RFC 9112, section 3.2.2)."""
    if url := _ABSOLUTE.fullmatch(target):
        return url[1], url[2] if url[2].startswith("/") else f"/{url[2]}"
    return host, target


def host_name(host: str) -> str:
    """A Host header in lower case, without its port. Raises `ValueError` if it is not one."""
    if not host.isascii() or not (found := _HOST.fullmatch(host.lower())):
        raise ValueError("the host is not a name or an address")
    return found[1].rstrip(".")


def split_key(key: str) -> tuple[str, str]:
    """A key's host, which may be empty, and its target."""
    if not key.startswith("//"):
        return "", key
    host, slash, rest = key[2:].partition("/")
    return host, slash + rest


def checked_key(key: str) -> str:
    """A key that another site has sent. Raises `ValueError` if no request could have it."""
    host, target = split_key(key)
    if key.startswith("//") and (not host or host != host_name(host)):
        raise ValueError("the host is not a name or an address")
    return key.removesuffix(target) + checked_path(target, MAX_PUBLIC_PATH)


def percent_encoded(target: str) -> str:
    """Encodes only what cannot stand in a request line: spaces, controls and non-ASCII."""
    return quote(target.encode(errors="surrogateescape"), safe=string.punctuation)


def item_of(path: str, vary: Iterable[str], headers: Mapping[str, str]) -> str:
    chosen = vary and urlencode([(name, headers[name]) for name in vary if name in headers])
    return f"{path}#{chosen}" if chosen else path


def path_of(item: str) -> str:
    return item.partition("#")[0]


def request_for(item: str) -> tuple[str, dict[str, str]]:
    """The path and headers that fetch `item`."""
    path, _, chosen = item.partition("#")
    return path, dict(parse_qsl(chosen, keep_blank_values=True))
