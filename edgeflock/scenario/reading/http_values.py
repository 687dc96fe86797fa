"""The values in a web log (addresses, hosts, statuses, cache results), in any usual spelling."""

import re
from http import HTTPStatus

import polars as pl

_V4 = r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}"
_V6 = (
    r"(?:(?:[0-9a-fA-F]{1,4}:){7}[0-9a-fA-F]{1,4}(?::[0-9]+)?"
    r"|(?:[0-9a-fA-F]{1,4}(?::[0-9a-fA-F]{1,4})*)?::(?:[0-9a-fA-F:.]*[0-9a-fA-F])?)"
)
_DOMAIN = r"(?:[A-Za-z0-9_-]+\.)+[A-Za-z][A-Za-z0-9-]+\.?"

ADDRESS = rf"(?:{_V4}(?::[0-9]+)?|\[{_V6}\](?::[0-9]+)?|{_V6})"
ADDRESSES = rf"{ADDRESS}(?:, ?[^ ,]+)*"
"""A client's address, and then that of each proxy."""
FORWARDED = rf'\s*(?:unknown, ?|for=(?:\\x22|\\?")?)*({ADDRESS})(?:[ ,;"\\].*)?'
"""An X-Forwarded-For or a Forwarded header. The group is the client."""
HOST = rf"(?:{_DOMAIN}(?::[0-9]+)?|[A-Za-z][A-Za-z0-9_-]*:[0-9]+)"
URL = r"(?:[A-Z]+ )?(?:/|[a-z]+://).*"
HTTP_METHOD = "GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE"
METHOD = "(?i:get|gets|get_lease|head|post|put|set|delete|options|connect)"
STATUS_NUMBER = r"(?:[A-Z_]+/)?(?:10[01]|20[0-6]|30[0-8]|4[0-3][0-9]|444|451|499|5[0-3][0-9])"
BYTE_RANGE = r"(?:bytes[= +]|bytes%20)?([0-9]*)-([0-9]*)(?:/([0-9]+|\*)|(,.*))?"
"""A Range or a Content-Range header: the first byte, the last, the whole size, more ranges."""
READ_METHODS = ("GET", "GETS", "GET_LEASE")
"""HTTP's, and those of the key-value traces."""

_HIT_WORDS = "hit|stale|updating|revalidated|refresh_unmodified"
_MISS_WORDS = "miss|expired|bypass|pass|dynamic|refresh_modified"
CACHE_RESULT = (
    rf"(?i:(?:tcp_\w*|refresh)?(?:{_HIT_WORDS}|{_MISS_WORDS})(?:[ ,_;:-].*)?"
    # RFC 9211's Cache-Status.
    r"|.*; ?(?:hit|fwd=[a-z-]+)(?:;.*)?)"
)
HIT_FLAGS = dict.fromkeys(("1", "true", "yes", "local", "peer"), True)
HIT_FLAGS |= dict.fromkeys(("0", "false", "no", "origin"), False)
"""Values that tell a hit only under a heading for it. `edgeflock serve` writes the places."""
_PHRASES = {status.phrase.lower().replace(" ", ""): status.value for status in HTTPStatus}
_CODE = r"(?<![0-9.])[1-5](?:[0-9][0-9]|xx)(?![0-9])"
STATUS = rf"(?i:.*{_CODE}.*|0+|{'|'.join(status.phrase for status in HTTPStatus)})"


def share(values: list[str], pattern: str) -> float:
    """The share of `values` that match `pattern` in full; 0 if there are none."""
    return sum(bool(re.fullmatch(pattern, value)) for value in values) / max(len(values), 1)


def filled(values: list[str | None]) -> list[str]:
    """The values that are neither blank nor a log's dash."""
    return [value for value in values if value and value.strip() not in ("", "-")]


def status_code(text: str) -> int | None:
    """The HTTP status in a text that may have words round it, or only the words.

    >>> [status_code(each) for each in ("404 Gone", "TCP_MISS/200", "Not Modified", "5xx", "HIT")]
    [404, 200, 304, 500, None]
    """
    if code := re.search(_CODE, text.lower()):
        return int(code[0].replace("x", "0"))
    return _PHRASES.get(re.sub(r"[\W_]", "", text.lower()))


def cache_hit(text: str) -> bool | None:
    """Whether a cache result says hit. Of a list, as in "MISS, HIT", the last is the edge's.

    >>> [cache_hit(text) for text in ("TCP_MEM_HIT", "HIT, MISS", "1", "EXPIRED", "-")]
    [True, False, True, False, None]
    """
    text = text.lower().rpartition(",")[2].strip()
    if text in HIT_FLAGS:
        return HIT_FLAGS[text]
    if forwarded := re.search(r"; ?(?:(fwd)=|hit\b)", text):
        return not forwarded[1] or "fwd-status=304" in text
    if re.search(_MISS_WORDS, text):
        return False
    return True if re.search(_HIT_WORDS, text) else None


def client(address: pl.Series) -> pl.Series:
    """The first of a list of addresses, without its port. A name that is no address is kept."""
    if address.str.contains(",", literal=True).any():
        address = address.str.replace(rf"^({ADDRESS}) ?,.*$", "${1}")
    if not address.str.contains("[:#]").any():
        return address
    # Without brackets, a port looks like an IPv6 address's last group, unless it has five digits
    # or the log's IPv4 addresses show that there is always one.
    always = address.str.contains(f"^{_V4}:").any() and not address.str.contains(f"^{_V4}$").any()
    ported = rf"({_V6})(?::[0-9]{{{'1,5' if always else '5'}}}|#[0-9]+)"
    bracketed = rf"\[({_V6})\](?::[0-9]+)?"
    plain = rf"(?:::ffff:)?({_V4}|{_DOMAIN})(?:[:#][0-9]+)?"
    # Java writes an address after a slash.
    return address.str.replace(rf"^/?(?:{plain}|{bracketed}|{ported})$", "${1}${2}${3}")
