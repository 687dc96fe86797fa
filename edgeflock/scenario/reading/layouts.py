"""The kinds of table: the roles that their columns play, and the usual headings for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from edgeflock.model import units


@dataclass(frozen=True)
class Layout:
    """One kind of table: the roles of its columns, and their headings."""

    key: str
    """The scenario key that names such a table."""
    roles: dict[str, str]
    """For each role, its other headings, the likeliest first."""
    needs: tuple[tuple[str, ...], ...]
    """A table has every role of at least one of these."""
    by_content: frozenset[str] = frozenset()
    """Roles whose heading is not enough: `request_columns` or `inference` finds them."""

    def suffices(self, roles: Sequence[str] | dict[str, int]) -> bool:
        return any(all(role in roles for role in need) for need in self.needs)

    def headings(self, role: str) -> list[str]:
        return [role.replace("_", ""), *self.roles[role].split()]

    def candidates(self, headings: Sequence[str]) -> dict[str, list[int]]:
        """For each role that some heading names, all such columns, the likeliest first."""
        spellings = [spelling(heading) for heading in headings]
        found = {}
        for role in self.roles.keys() - self.by_content:
            names = self.headings(role)
            matches = [
                (names.index(name), column)
                for column, (whole, stem, unit) in enumerate(spellings)
                for name in (whole, stem if unit in _UNITS.get(role, ()) else None)
                if name in names
            ]
            if matches:
                found[role] = list(dict.fromkeys(column for _, column in sorted(matches)))
        return found

    def recognise(self, headings: Sequence[str]) -> dict[str, int]:
        """The column of each role that some heading names."""
        candidates, found = self.candidates(headings), dict[str, int]()
        for role in self.roles:
            if free := [at for at in candidates.get(role, ()) if at not in found.values()]:
                found[role] = free[0]
        return found


def _words(heading: str) -> list[str]:
    heading = re.sub(r"(?i)(b|bits?|bytes?)/s(ec)?\b", r"\1ps", heading[:200])
    # RecBole writes each column's type after its name.
    heading = re.sub(r":(token|float)$", "", heading)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).lower())


@lru_cache(1 << 14)
def plain_words(role: str, heading: str) -> str:
    """A heading's words in lower case, without a last one that is a unit of the role.

    >>> plain_words("time", "ClickTime (ms)")
    'click time'
    """
    words = _words(heading)
    has_unit = len(words) > 1 and words[-1] in _UNITS.get(role, ()) and words[-1] != "bytes"
    return " ".join(words[:-1] if has_unit else words)


@lru_cache(4096)
def spelling(heading: str) -> tuple[str, str, str]:
    """A heading without case or punctuation; the same without its last word; and that word."""
    words = _words(heading)
    return "".join(words), "".join(words[:-1]), "".join(words[-1:])


def scale(role: str, heading: str) -> float | None:
    """The unit that a heading such as "size (MB)" gives, in bytes, metres or seconds."""
    whole, _, unit = spelling(heading)
    if role in ("size", "capacity") and "bytes" in whole and unit not in _BYTES:
        return 1.0
    if role == "bandwidth":
        # Only the case tells bits from bytes. Topology Zoo's LinkSpeedRaw is in bits a second.
        written = re.search(r"(?:[A-Z]+[a-z]*|[a-z]+)(?:/s|/sec)?(?=\W*$)", heading[:200])
        return 1 / 8 if whole == "linkspeedraw" else units.rate_unit(written[0] if written else "")
    return _UNITS.get(role, {}).get(unit)


_BYTES = units.BYTES | {
    f"{prefix}bytes": units.BYTES[f"{word[0]}b"]
    for word in ("kilo", "mega", "giga", "tera")
    for prefix in (word, word[0])
}
_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SECONDS |= {"secs": 1, "min": 60, "minutes": 60, "hours": 3600, **units.TIME_COUNTS}
_SECONDS |= {"millis": 1e-3, "micros": 1e-6, "nanos": 1e-9}
SECOND_WORDS = units.SECONDS | {
    word + plural: units.SECONDS[unit]
    for unit, words in {"s": "sec second", "m": "min minute", "h": "hour", "d": "day"}.items()
    for word in words.split()
    for plural in ("", "s")
}
_RATES = {
    prefix + unit: 1.0
    for prefix in ("", "k", "m", "g", "t", "ki", "mi", "gi")
    for unit in ("bps", "bit", "bits", "bitps", "bitsps", "byteps", "bytesps")
}
_DEGREES = {"deg": 1.0, "degrees": 1.0}
_UNITS: dict[str, dict[str, float]] = {
    "size": _BYTES,
    "capacity": _BYTES,
    "radius": {"m": 1, "metres": 1, "meters": 1, "km": 1000},
    "latitude": _DEGREES,
    "longitude": _DEGREES,
    "latency": {"ms": 1},
    "latency_limit": {"ms": 1},
    "bandwidth": _RATES,
    "time": _SECONDS,
    "ttl": SECOND_WORDS,
    "duration": SECOND_WORDS,
    "edge_time": _SECONDS,
    "cloud_time": _SECONDS,
}

_POSITION = {"latitude": "lat", "longitude": "lon lng long"}
_SITE = "siteid sitename server serverid station stationid node nodeid pop edge edgeid"
_ITEM = "itemid object objectid objid content contentid movieid url uri requesturi path key file"
_SIZE = "bytes objectsize objsize filesize contentlength bodybytessent bytessent scbytes length"


def _link_ends(marks: str) -> str:
    """Headings for one end of a link, such as "node a", "a end" and "from site"."""
    things = ("node", "site", "router", "switch", "pop", "city", "as", "end", "endpoint")
    return " ".join(f"{thing}{mark} {mark}{thing}" for thing in things for mark in marks.split())


LINKS = Layout(
    "network.links",
    {
        "source": f"from src sourceid fromnodeid fromid u {_link_ends('1 a from src source')}",
        "target": "to dst dest destination targetid tonodeid toid v "
        + _link_ends("2 b z to dst dest destination target"),
        "latency": "delay weight",
        "cost": "",
        "bandwidth": "linkspeedraw bw linkbandwidth linkspeed speed linkcapacity capacity",
    },
    (("source", "target"),),
)
SITES = Layout(
    "network.sites",
    {
        "id": f"site {_SITE} name label",
        "capacity": "storage cachesize",
        **_POSITION,
        "radius": "range coverage",
        "host": "",
    },
    (("id",), ("capacity",), ("latitude", "longitude")),
)
# A list of links is a network too: its sites are the names in it.
NETWORK = Layout(SITES.key, SITES.roles | LINKS.roles, SITES.needs + LINKS.needs)
USERS = Layout(
    "network.users",
    {"id": "user userid client clientid name", "site": _SITE, **_POSITION},
    (("site",), ("latitude", "longitude")),
)
POSITIONS = Layout(
    "workload.movement",
    {
        "user": "userid uid client clientid id name vehicle vehicleid device deviceid",
        "time": "timestamp datetime ts unixtime epoch",
        "slot": "timeslot",
        **_POSITION,
    },
    (("user", "time", "latitude", "longitude"), ("user", "slot", "latitude", "longitude")),
)
ITEMS = Layout(
    "workload.items",
    {
        "id": f"item {_ITEM} name",
        "size": _SIZE,
        "latency_limit": "",
        "ttl": "timetolive",
        "edge_time": "",
        "cloud_time": "",
    },
    (("id",),),
)
REQUESTS = Layout(
    "workload.requests",
    {
        "item": f"{_ITEM} csuristem csuri clientrequesturi requestpath requesturl request id",
        "slot": "timeslot",
        "time": "timestamp datetime ts timelocal timeiso8601 timeutc timestamputc unixtime epoch "
        "eventtime requestedat createdat edgestarttimestamp relativeunix optime",
        "date": "day",
        "user": "userid username uid client clientid clientip cip remoteaddr remoteip "
        "requestremoteip ip ipaddress",
        "site": _SITE,
        "size": f"objectsize objsize {_SIZE} responsesize responsebytes edgeresponsebytes",
        "count": "requests hits opcount",
        "status": "statuscode httpstatus scstatus responsecode edgeresponsestatus",
        "method": "httpmethod requestmethod csmethod clientrequestmethod",
        "query": "csuriquery querystring",
        "ttl": "timetolive",
        **_POSITION,
        "host": "",
        "forwarded": "",
        "hit": "",
        "duration": "",
        "range": "",
        "range_start": "",
        "range_end": "",
    },
    (("item",),),
    frozenset(("host", "forwarded", "hit", "duration", "range", "range_start", "range_end")),
)
