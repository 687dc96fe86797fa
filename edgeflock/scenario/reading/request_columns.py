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

OWN_LOG_HEADING = "served_from"
"""It marks the access log of an edgeflock site."""

_REQUEST = "(?:http|request|req|client|cs|original|orig|full|resource|edge)*"
_RESPONSE = "(?:http|response|resp|res|reply|edge|downstream|elb|final|sc)*"
_BODY = "(?:http|response|resp|res|reply|edge|downstream|body|content|sent|out|total|payload|tx)*"
_TIME = "(?:request|req|event|log|logged|start|started|received|edgestart|date)"
# Over a heading in lower case without punctuation, or its last parts if it is "outer.inner". Codes
# such as chi and pssc are Traffic Server's.
_HEADINGS = {
    "item": rf"{_REQUEST}(?:url|uri|path)(?:original|full|stem|path|withargs|withquery)*"
    "|path(?:and)?query|(?:http|request|req)target|req|requestline"
    "|hashed(?:host)?pathquery|cachekey|cquu?c?",
    "time": f"{_TIME}*(?:time|timestamp|ts)"
    "(?:local|utc|iso|iso8601|sec|msec|ms|millis|micros|epoch|unix|unixnano|generated|start)*"
    f"|{_TIME}at|start(?:utc|local)?|msec|t|cqt[qhns]",
    "forwarded": "(?:http|request|req|proxyadd|cs)*(?:x?forwarded(?:for)?|xff|fwd|x?realip"
    "|cfconnectingip|trueclientip|fastlyclientip)",
    "user": "(?:http|request|req|network|downstream)*(?:client|cli|remote|source|src|viewer|caller"
    "|peer)(?:ip|addr|address|host)+|remote|src|idorigh|chi",
    "host": f"{_REQUEST}(?:x?hostheader|v?host|hostname|authority|domain|domainname)"
    "|(?:url|destination)domain|server(?:name|address|domain)|virtualhost|bucket",
    "size": rf"{_BODY}(?:bytes?|size|length|len)(?:sent|out|written|transferred|body|bytes|size)*"
    "|ps[cq]l",
    "status": rf"{_RESPONSE}(?:status|statuscode|statusline|code)|response|result(?:code)?|pssc",
    "method": rf"{_REQUEST}(?:method|verb)|op|operation|cqhm",
    "query": rf"{_REQUEST}(?:ur[il])?(?:query|querystr|querystring|args)",
    "hit": "(?:upstream|senthttp|http|sc|x|cf|vercel|cdn|edge|cache|is)*"
    "cache(?:status|result|state|hit)?"
    "|hit|hitmiss|handling|servedfrom|responsestate|x?edgeresulttype|fastlyinfostate|saction|crc",
}
# Outer objects that describe something other than the client's request and its answer.
_ELSEWHERE = re.compile(
    "upstream|origin(?!al)|backend|refer|agent|geo|tls|ssl|file|kubernetes|k8s|container|docker"
    "|process|error|^host$|^os$|^labels$|^destination$|^service$|^route$"
)
_NOT_UNDER = {
    "size": "^(request|req|source|client)$",
    "host": "^(client|source|remote|resp_?headers|response|server|resource|observer)$",
    "user": "^(server|resource)$",
}
# Loggers and shippers that write one of these also write their own machine's name as `host`.
_SHIPPER_HEADINGS = {"pid", "sourcetype", "source_type", "@version"}
_LOG_FILE = r"/var/log/.*|.*[/_.-](?:access|log)(?:[._-]log|\.[0-9]+)?"
_VAGUE_ITEMS = ("id", "key", "file", "object", "content", "request", "req")
_CLIENT = re.compile("client(?:ip|host)$")
_POP = re.compile("x?edgelocation|(?:edge)?colo(?:code)?|(?:server)?(?:pop|datacent(?:er|re))")
# A column whose heading fits a role is passed over for one whose values fit too.
_FITS = {
    "status": http.STATUS,
    "size": r"[+-]?[0-9].*",
    # Not a duration, as nginx's request_time is.
    "time": r".*[0-9][-/: ]\w.*|[0-9]{9,19}(\.[0-9]+)?",
    "method": http.METHOD,
    "hit": rf"{http.CACHE_RESULT}|(?i:{'|'.join(http.HIT_FLAGS)})",
    "forwarded": http.FORWARDED,
    "query": r"[^ ]*",
}
_MUST_FIT = ("hit", "forwarded")


def candidates(headings: Sequence[str], with_pops: bool) -> dict[str, list[int]]:
    """For each role, the columns whose heading fits, the likeliest first."""
    headings = _unwrapped(headings)
    found = REQUESTS.candidates(headings)
    listed = {column for columns in found.values() for column in columns}
    composed: dict[str, list[tuple[int, int]]] = {}
    for column, heading in enumerate(headings):
        # ECS and OpenTelemetry call the machine that logs "host.name".
        known = column in listed or heading.endswith("host.name")
        parts = [] if known else heading[:200].split(".")[-8:]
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


def _unwrapped(headings: Sequence[str]) -> list[str]:
    """Elasticsearch returns each record inside "_source"."""
    return [heading.removeprefix("_source.") for heading in headings]


def _role_of(name: str, around: list[str], with_pops: bool) -> str | None:
    if with_pops and _POP.fullmatch(name):
        return "site"
    for role, pattern in _HEADINGS.items():
        inner = around and role in ("user", "time", "size") and name in REQUESTS.headings(role)
        inner = inner or (role == "item" and name == "request")
        if inner or re.fullmatch(pattern, name):
            barred = any(re.search(_NOT_UNDER.get(role, "^$"), part) for part in around)
            return None if barred else role
    return None


def choose(headings: Sequence[str], values: Values | None, with_pops: bool) -> dict[str, int]:
    """The column of each role. `with_pops` lets a CDN's name for its location be the site."""
    headings = _unwrapped(headings)
    found = candidates(headings, with_pops)
    roles = {role: found[role][0] for role in REQUESTS.roles if found.get(role)}
    # Other logs give a duration too, but do not say whether their time is its start or its end.
    if {OWN_LOG_HEADING, "duration"} <= set(headings):
        roles["duration"] = headings.index("duration")
    if values is None:
        return roles
    plain = REQUESTS.candidates(headings)
    for role in roles.keys() & _FITS.keys():
        seen = {column: http.filled(values(column)) for column in found[role]}
        fitting = [at for at, cells in seen.items() if http.share(cells, _FITS[role]) >= 0.5]
        blank = [at for at, cells in seen.items() if not cells]
        if role == "size":
            # Not the length of the request's body, which is 0 for a GET.
            fitting.sort(key=lambda at: set(seen[at]) == {"0"})
        kept = [] if role in _MUST_FIT else plain.get(role, [])
        if columns := fitting or kept or blank:
            roles[role] = columns[0]
        else:
            del roles[role]
    if "user" in roles:
        roles["user"] = _user(headings, found["user"], values, "status" in roles)
    # In a cache's log, "hits" is how often the copy has been used: 0 at a miss.
    hits = "count" in roles and spelling(headings[roles["count"]])[0] == "hits"
    if hits and "status" in roles and "0" in values(roles["count"]):
        del roles["count"]
    if "item" in roles:
        roles["item"] = _item(headings, found["item"], values, "query" in roles)
        for column in found["item"] if "method" not in roles else ():
            lines = http.share(http.filled(values(column)), f"{http.METHOD}(?: [/h].*)?") >= 0.9
            if lines and column != roles["item"]:
                roles["method"] = column
        _settle_host(roles, headings, found, values)
        users = http.filled(values(roles["user"])) if "user" in roles else []
        if users and http.share(users, http.ADDRESSES) < 0.5:
            roles.pop("forwarded", None)
    return roles


def _user(headings: Sequence[str], columns: list[int], values: Values, is_log: bool) -> int:
    """A column that is seldom blank and, in a server's log, does not number the connections."""
    seen = {column: http.filled(values(column)) for column in columns}
    most = max(map(len, seen.values()))
    full = [column for column in columns if len(seen[column]) >= 0.9 * most]
    addresses = [column for column in full if http.share(seen[column], http.ADDRESSES) >= 0.5]
    if full[0] in addresses:
        # Caddy and Traefik log both the balancer that connected and the client behind it.
        clients = (at for at in addresses if _CLIENT.search(spelling(headings[at])[0]))
        return next(clients, full[0])
    all_differ = len(set(seen[full[0]])) == len(seen[full[0]]) >= 20
    return addresses[0] if is_log and all_differ and addresses else full[0]


def _item(headings: Sequence[str], columns: list[int], values: Values, has_query: bool) -> int:
    """A URL rather than what may be the request's own id, and with its query if one has it."""
    seen = {column: http.filled(values(column)) for column in columns}
    columns = [at for at in columns if not _names_log_files(values(at))] or columns
    urls = [column for column in columns if http.share(seen[column], http.URL) >= 0.5]
    first = next((column for column in columns if seen[column]), columns[0])
    if first not in urls and spelling(headings[first])[0] not in _VAGUE_ITEMS:
        return first
    vague_last = sorted(urls, key=lambda column: spelling(headings[column])[0] in _VAGUE_ITEMS)
    whole = [column for column in vague_last if any("?" in url for url in seen[column])]
    return ((not has_query and whole) or vague_last or [first])[0]


def _names_log_files(cells: list[str | None]) -> bool:
    """A shipper adds the path of the file that it read."""
    return http.share(http.filled(cells), _LOG_FILE) == 1


def _settle_host(
    roles: dict[str, int], headings: Sequence[str], found: dict[str, list[int]], values: Values
) -> None:
    """A bare `host` may be the client, the site that was asked for, or the logging machine."""
    roles.pop("host", None)
    name, items = spelling(headings[roles["item"]])[0], http.filled(values(roles["item"]))
    is_path = re.search("path|ur[il]", name) or http.share(items, http.URL) >= 0.5
    users = values(roles["user"]) if "user" in roles else []
    has_user = len(http.filled(users)) > len(users) / 2

    # Splunk puts a record inside "event".
    shipped = _SHIPPER_HEADINGS & set(headings) or headings[roles["item"]].startswith("event.")
    shipped = shipped or any(_names_log_files(values(column)) for column in found["item"])

    def rank(column: int) -> tuple[bool, bool]:
        heading = spelling(headings[column])[0]
        vague = heading in ("host", "hostname") or heading.startswith("server")
        return vague, "hostheader" not in heading

    for column in sorted(found.get("host", []), key=rank):
        hosts = http.filled(values(column))
        bare = spelling(headings[column])[0] in ("host", "hostname")
        addresses = http.share(hosts, http.ADDRESS)
        common_log = {"logname", "ident", "rfc931"} & {spelling(each)[0] for each in headings}
        if bare and not has_user and (addresses >= 0.1 or common_log or len(set(hosts)) > 20):
            roles["user"] = column
        elif bare and shipped:
            continue
        elif is_path and hosts and (not rank(column)[0] or http.share(hosts, http.HOST) >= 0.5):
            roles.setdefault("host", column)
