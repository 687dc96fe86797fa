"""Chooses the column for each role of a request, where a log's headings leave a choice.

`layouts.REQUESTS` lists the plain headings. This module adds those that are put together from the
usual words, such as `http.response.body.bytes` or `DownstreamStatus`, and looks at the values.
"""

import re
from collections.abc import Callable, Sequence

from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.layouts import REQUESTS, spelling

Values = Callable[[int], list[str | None]]
"""Some of a column's values, by the column's number."""

_REQUEST = "(?:http|request|req|client|cs|original|orig|full|resource|edge)*"
_RESPONSE = "(?:http|response|resp|res|reply|edge|downstream|elb|final|sc)*"
_BODY = "(?:http|response|resp|res|reply|edge|downstream|body|content|sent|out|total|payload|tx)*"
# Over a heading in lower case without punctuation, or its last parts if it is "outer.inner".
_HEADINGS = {
    "item": rf"{_REQUEST}(?:url|uri|path)(?:original|full|stem|path|query)*|httptarget"
    "|req|requestline|hashed(?:host)?pathquery|cachekey",
    "time": "(?:request|req|event|log|start|edgestart)*(?:time|timestamp|ts)"
    "(?:local|utc|iso|iso8601|sec|msec|ms|millis|epoch|unix|unixnano|generated)*"
    "|start(?:utc|local)|msec|t",
    "forwarded": "(?:http|request|req|proxyadd|cs)*(?:x?forwardedfor|xff|fwd|xrealip|cfconnectingip"
    "|trueclientip)",
    "user": "(?:http|request|req|network|downstream)*(?:client|cli|remote|source|src|viewer|caller)"
    "(?:ip|addr|address|host)+|remote",
    "host": f"{_REQUEST}(?:x?hostheader|v?host|hostname|authority|domain|domainname)"
    "|urldomain|servername|virtualhost|bucket",
    "size": rf"{_BODY}(?:bytes|size|length|len)(?:sent|out|written|body|bytes)*",
    "status": rf"{_RESPONSE}(?:status|statuscode|code)|response",
    "method": rf"{_REQUEST}(?:method|verb)|op|operation",
    "query": rf"{_REQUEST}(?:ur[il])?(?:query|querystr|querystring|args)",
    "hit": "(?:upstream|senthttp|http|sc|x|cf|cdn|edge|cache|is)*cache(?:status|result|state|hit)?"
    "|hit|hitmiss|servedfrom|responsestate|x?edgeresulttype|fastlyinfostate",
}
# Outer objects that describe something other than the client's request and its answer.
_ELSEWHERE = re.compile(
    "upstream|origin(?!al)|backend|refer|agent|geo|tls|ssl|file|kubernetes|k8s|container|docker"
    "|process|error|^host$|^os$|^labels$|^destination$"
)
_NOT_UNDER = {
    "size": "^(request|req|source|client)$",
    "host": "^(client|source|remote|resp_?headers)$",
    "user": "^(server|resource)$",
}
_VAGUE_ITEMS = ("id", "key", "file", "object", "content", "request", "req")
_POP = re.compile("x?edgelocation|(?:edge)?colo(?:code)?|(?:server)?(?:pop|datacent(?:er|re))")
# A column whose heading fits a role is passed over for one whose values fit too.
_FITS = {
    "status": r".*\b[1-5][0-9][0-9]\b.*|0+",
    "size": r"[+-]?[0-9].*",
    # Not a duration, as nginx's request_time is.
    "time": r".*[0-9][-/: ]\w.*|[0-9]{9,19}(\.[0-9]+)?",
    "method": "(?i)get|gets|get_lease|head|post|put|set|delete|options|connect",
    "hit": rf"{http.CACHE_RESULT}|(?i:{'|'.join(http.HIT_FLAGS)})",
    "forwarded": http.ADDRESSES,
    "query": r"[^ ]*",
}
_MUST_FIT = ("hit", "forwarded")


def candidates(headings: Sequence[str], with_pops: bool) -> dict[str, list[int]]:
    """For each role, the columns whose heading fits, the likeliest first."""
    found = REQUESTS.candidates(headings)
    listed = {column for columns in found.values() for column in columns}
    composed: dict[str, list[tuple[int, int]]] = {}
    for column, heading in enumerate(headings):
        parts = heading[:200].split(".")[-8:] if column not in listed else []
        for outer in range(len(parts)):
            around, name = [part.lower() for part in parts[:outer]], ".".join(parts[outer:])
            if any(map(_ELSEWHERE.search, around)):
                break
            if role := _role_of(spelling(name)[0], around, with_pops):
                composed.setdefault(role, []).append((outer, column))
                break
    for role, ranked in composed.items():
        found[role] = found.get(role, []) + [column for _, column in sorted(ranked)]
    return found


def _role_of(name: str, around: list[str], with_pops: bool) -> str | None:
    if with_pops and _POP.fullmatch(name):
        return "site"
    for role, pattern in _HEADINGS.items():
        inner = around and role in ("user", "time", "size") and name in REQUESTS.headings(role)
        if inner or re.fullmatch(pattern, name):
            barred = any(re.search(_NOT_UNDER.get(role, "^$"), part) for part in around)
            return None if barred else role
    return None


def choose(headings: Sequence[str], values: Values | None, with_pops: bool) -> dict[str, int]:
    """The column of each role. `with_pops` lets a CDN's name for its location be the site."""
    found = candidates(headings, with_pops)
    roles = {role: found[role][0] for role in REQUESTS.roles if found.get(role)}
    if values is None:
        return roles
    plain = REQUESTS.candidates(headings)
    for role in roles.keys() & _FITS.keys():
        seen = {column: http.filled(values(column)) for column in found[role]}
        fitting = [at for at, cells in seen.items() if http.share(cells, _FITS[role]) >= 0.5]
        blank = [at for at, cells in seen.items() if not cells]
        kept = [] if role in _MUST_FIT else plain.get(role, [])
        if columns := fitting or kept or blank:
            roles[role] = columns[0]
        else:
            del roles[role]
    if "user" in roles:
        counts = [len(http.filled(values(column))) for column in found["user"]]
        enough = (at for at, count in enumerate(counts) if count >= 0.9 * max(counts))
        roles["user"] = found["user"][next(enough)]
    if "item" in roles:
        roles["item"] = _item(headings, found["item"], values, "query" in roles)
        _settle_host(roles, headings, found.get("host", []), values)
        users = http.filled(values(roles["user"])) if "user" in roles else []
        if users and http.share(users, http.ADDRESSES) < 0.5:
            roles.pop("forwarded", None)
    return roles


def _item(headings: Sequence[str], columns: list[int], values: Values, has_query: bool) -> int:
    """A URL rather than what may be the request's own id, and with its query if one has it."""
    seen = {column: http.filled(values(column)) for column in columns}
    urls = [column for column in columns if http.share(seen[column], http.URL) >= 0.5]
    first = next((column for column in columns if seen[column]), columns[0])
    if first not in urls and spelling(headings[first])[0] not in _VAGUE_ITEMS:
        return first
    vague_last = sorted(urls, key=lambda column: spelling(headings[column])[0] in _VAGUE_ITEMS)
    whole = [column for column in vague_last if any("?" in url for url in seen[column])]
    return ((not has_query and whole) or vague_last or [first])[0]


def _settle_host(
    roles: dict[str, int], headings: Sequence[str], columns: list[int], values: Values
) -> None:
    """A bare `host` may be the client, the site that was asked for, or the logging machine."""
    roles.pop("host", None)
    name, items = spelling(headings[roles["item"]])[0], http.filled(values(roles["item"]))
    is_path = re.search("path|ur[il]", name) or http.share(items, http.URL) >= 0.5
    users = values(roles["user"]) if "user" in roles else []
    has_user = len(http.filled(users)) > len(users) / 2

    def rank(column: int) -> tuple[bool, bool]:
        heading = spelling(headings[column])[0]
        return heading in ("host", "hostname", "servername"), "hostheader" not in heading

    for column in sorted(columns, key=rank):
        hosts = http.filled(values(column))
        bare = spelling(headings[column])[0] in ("host", "hostname")
        addresses = http.share(hosts, http.ADDRESS)
        common_log = {"logname", "ident", "rfc931"} & {spelling(each)[0] for each in headings}
        if bare and not has_user and (addresses >= 0.1 or common_log or len(set(hosts)) > 20):
            roles["user"] = column
        elif is_path and hosts and (not bare or http.share(hosts, http.HOST) >= 0.5):
            roles.setdefault("host", column)
