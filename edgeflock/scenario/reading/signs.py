"""The signs of each role: the words that its heading may have, and the values that it holds.

`inference` uses them for a role that no usual heading names. To know one more word, add it here.
Patterns match a heading's words, in lower case and parted by spaces, without its unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.column_sample import ColumnSample
from edgeflock.scenario.reading.layouts import ITEMS, LINKS, POSITIONS, REQUESTS, SITES, USERS

Test = Callable[[ColumnSample], bool]


@dataclass(frozen=True)
class Sign:
    words: tuple[str, ...] = ()
    """Headings that name the role, the likeliest first."""
    confirms: Test = lambda column: bool(column.filled)
    """What the values under such a heading must pass."""
    proves: Test | None = None
    """Values that show the role in a server's log, whatever their heading."""
    hints: str = ""
    """Words that make a column worth a warning if its values pass `confirms`, but no more."""
    clinches: Test | None = None
    """Values that show the role in any table, under a heading with one of the `hints`."""
    suggests: Test | None = None
    """Values that are worth a warning, whatever their heading."""
    barred: str = ""
    """Words that show a column to be something else."""


_ID = "(?: ?(?:id|uuid|guid|key|hash|name|no|nr|num|number|code|ref|title|slug|idx|index))"
_ELSEWHERE = (
    "upstream|origin|backend|referer|referrer|referral|parent|prev|previous|next|related|agent|geo|tls|ssl"
    "|kubernetes|k8s|container|docker|process|error|cookies|avg|mean|average|max|min|is|has"
)


def _things(nouns: str, ending: str = "*") -> str:
    """Such as "article", "clicked article id" and "id of article". "+" asks for the id."""
    noun = f"(?:{nouns.replace(' ', '|')})"
    return f"(?:.* )?{noun}{_ID}{ending}|(?:id|name) (?:of )?{noun}"


def _ending(nouns: str) -> str:
    return f"(?:.* )?(?:{nouns.replace(' ', '|')})"


def _is_size(column: ColumnSample) -> bool:
    """Half will do: it is better that a bad cell is named by its line than passed over."""
    size = r"(?i)[+-]?\d[\d.,'’\s]*(e\+?\d+)?\s?([kmgt]i?b|b|bytes)?"
    return http.share(column.filled, size) >= 0.5


def _could_be_size(column: ColumnSample) -> bool:
    if column.holds(r"[\d.,]+ ?(?i:[kmgt]i?b|bytes)"):
        return True
    plain = column.holds(r"-1|0|[1-9]\d{0,11}") and column.follows_item is not False
    other = column.holds(r"(19|20)\d\d") or _is_status(column) or (column.moments and column.rising)
    return plain and column.varies and max(column.numbers, default=0) >= _FEW_BYTES and not other


def _is_status(column: ColumnSample) -> bool:
    return column.holds(http.STATUS_NUMBER) and http.share(column.filled, "20[06]|304") > 0


def _is_time(column: ColumnSample) -> bool:
    """A time that each item has once is when it was published."""
    return (column.moments or column.rising) and not (column.follows_item and column.distinct > 1)


def _numbers_the_rows(column: ColumnSample) -> bool:
    steps = {after - before for before, after in pairwise(column.numbers)}
    return steps == {1} and not column.moments


def _is_range(column: ColumnSample) -> bool:
    """Ages and prices come in ranges too, but small ones."""
    return not column.filled or (column.holds(http.BYTE_RANGE) and not column.holds(_SMALL_RANGE))


def _is_offset(column: ColumnSample) -> bool:
    return not column.filled or column.holds(r"-1|\d+")


def _on_block_edges(column: ColumnSample, before: int) -> bool:
    """Whether its numbers differ, and each is `before` bytes short of a whole number of blocks."""
    aligned = all((number + before) % _BLOCK_BYTES == 0 for number in column.numbers)
    return bool(column.numbers) and column.distinct > 1 and aligned


def _could_be_user(column: ColumnSample) -> bool:
    return column.names and column.varies and not (column.follows_item and column.distinct > 2)


def _repeats_as_users_do(column: ColumnSample) -> bool:
    logged = f"{http.METHOD}|{http.STATUS_NUMBER}|{http.CACHE_RESULT}|{http.URL}|[01]|.* .* .*"
    repeating = _could_be_user(column) and column.repeats and not column.holds(logged)
    return repeating or (column.holds(rf"{http.ADDRESSES}|\S+@\S+") and column.varies)


_FEW_BYTES = 100
_BLOCK_BYTES = 512
_SMALL_RANGE = r"\d{1,2}-\d{1,2}"
_ITEM_NOUNS = (
    "item object obj content article video movie film song track product sku asin isbn asset "
    "document doc resource file blob chunk segment package image photo book news story episode "
    "url uri path venue poi listing clip artifact"
)
_USER_NOUNS = (
    "user usr client customer cust visitor viewer subscriber member person listener reader "
    "reviewer consumer requester requestor caller buyer shopper student"
)
_SITE_NOUNS = "site server edge node station pop cache cloudlet datacenter datacentre bs router"

_ITEM = Sign(
    (
        _things(_ITEM_NOUNS),
        _things("page post app game program programme show media title stream model data", "+"),
        "page|title|filename|pathname|pageurl",
    ),
    lambda column: column.names,
    lambda column: column.holds(http.URL) and column.varies,
    barred=f"{_ELSEWHERE}|ref|log|user|thumbnail|redirect|location",
)
_USER = Sign(
    (
        _things(_USER_NOUNS) + f"|{_ending(_USER_NOUNS)} (?:ip|addr|address|email|login)",
        _things("device account player profile household vehicle car taxi cab terminal ue", "+")
        + "|(?:.* )?ip(?: hash| id)?|uid|ue|imsi|msisdn|email|login|mac(?: address)?",
        _things("session sess cookie visit"),
    ),
    _could_be_user,
    lambda column: column.holds(http.ADDRESSES) and column.varies,
    hints="device|account|author|player|who|owner",
    suggests=_repeats_as_users_do,
    barred=f"{_ELSEWHERE}|server|dest|destination|dst|local|edge|proxy|target|type|category|genre"
    "|rating|score|count|hits|size|bytes|length|duration|ms|time|ttms|port|status|version|protocol"
    "|scheme|country|region|city|lang|language|browser|os|level|format|lat|lon|latitude|longitude"
    "|host|hostname|site|pop|colo|location|datacenter|price|ttl|slot|op|event|action",
)
_TIME = Sign(
    (
        r".*(?:time ?stamp|date ?time)(?: utc| local| gmt)?|"
        + _ending("ts epoch unixtime when tstamp"),
        r".*time(?: utc| local| gmt)?|.*ed ?(?:at|on)|time (?:of|in) .*|arrival",
    ),
    _is_time,
    lambda column: column.moments and _is_time(column) and (column.rising or not column.numbers),
    hints="time|date|day|hour|minute|second|seconds|sec|tick|step|epoch|period|round|start",
    suggests=lambda column: _is_time(column) and not _numbers_the_rows(column),
    barred=f"{_ELSEWHERE}|publish|published|publication|release|released|upload|uploaded|birth"
    "|signup|registered|registration|expires?|expiry|expiration|modified|updated|id",
)
_SIZE = Sign(
    (
        f"(?:{_ITEM_NOUNS.replace(' ', '|')}|page|media|body|payload|data|value|response|resp|reply"
        "|download|transfer|total| )*(?:size|sz|bytes|octets)(?: in)?(?: bytes)?",
        r"(?:.* )?(?:bytes|octets|nbytes|[kmg]i?b|(?:kilo|mega|giga)bytes)"
        "(?: sent| out| served| delivered| downloaded| transferred)?",
    ),
    _is_size,
    lambda column: _could_be_size(column) and bool(column.follows_item),
    hints="size|bytes|len|length|volume|weight",
    suggests=_could_be_size,
    barred=f"{_ELSEWHERE}|request|req|cs|headers?|received|recv|rx|read|key|session|id|port|year"
    "|duration|ms|time|seconds|price|count|views|range|offset|ttl",
)
_SITE = Sign((_things(_SITE_NOUNS),), lambda column: column.names, barred=_ELSEWHERE)
_NUMERIC = Sign(confirms=lambda column: column.holds(r"[+-]?[\d.,]+ ?[\w/%]*"), barred=_ELSEWHERE)
_POSITION = {
    "latitude": replace(_NUMERIC, words=(_ending("lat latitude"),), barred=""),
    "longitude": replace(_NUMERIC, words=(_ending("lon lng long longitude"),), barred=""),
}


def _end(marks: str, letters: str) -> Sign:
    noun = f"(?:{_SITE_NOUNS.replace(' ', '|')}|switch|city|host|vertex|device|location)"
    return Sign((f"(?:{marks})(?: {noun})?{_ID}*|{noun}{_ID}* (?:{marks}|{letters})",))


def _unique(column: ColumnSample) -> bool:
    return column.names and column.distinct == len(column.cells)


_NETWORK = {
    "source": _end("source|src|from|start|origin", "a|1"),
    "target": _end("target|dst|dest|destination|to|end", "b|z|2"),
    "id": Sign((*_SITE.words, "city|town|location|place|hostname|.+ name"), _unique),
    "capacity": replace(
        _NUMERIC,
        words=("(?:.* )?(?:(?:cache|disk|storage) ?(?:size|space|capacity)?)",
               f"(?:{_SITE_NOUNS.replace(' ', '|')}|total) capacity"),
        hints="capacity|size|memory|space|cap",
    ),
    **_POSITION,
    "radius": replace(_NUMERIC, words=(_ending("radius") + "|coverage range",)),
    "latency": replace(
        _NUMERIC, words=("(?:link|one way|propagation|prop) (?:latency|delay)",),
        hints="latency|delay|rtt|ping",
    ),
    "cost": replace(_NUMERIC, words=("(?:link|transfer) cost",)),
}  # fmt: skip
SIGNS: dict[str, dict[str, Sign]] = {
    SITES.key: _NETWORK,
    LINKS.key: _NETWORK,
    USERS.key: {"site": _SITE, "id": replace(_USER, proves=None, suggests=None), **_POSITION},
    POSITIONS.key: {"time": _TIME, **_POSITION},
    ITEMS.key: {"id": replace(_ITEM, confirms=_unique, proves=None), "size": _SIZE},
    REQUESTS.key: {
        "item": _ITEM,
        "time": _TIME,
        "date": replace(_TIME, words=(_ending("date"),), proves=None, hints="", suggests=None),
        "status": Sign(
            (_ending("status"),),
            _is_status,
            _is_status,
            suggests=_is_status,
            barred=f"{_ELSEWHERE}|size|bytes|id",
        ),
        "method": Sign(proves=lambda column: column.holds(http.HTTP_METHOD), barred=_ELSEWHERE),
        "user": _USER,
        "size": _SIZE,
        "count": Sign(
            ("(?:n|num|number of|total) requests|(?:request|req|access)s? count",),
            # Traefik's RequestCount numbers the requests.
            lambda column: column.holds(r"\d+") and column.repeats and not column.rising,
            hints="count|cnt|views|plays|downloads|frequency|freq",
            barred=f"{_ELSEWHERE}|bytes?|words?|retry|hop",
        ),
        "site": Sign(hints="cell|station|cloudlet|(?:edge|cache) (?:server|node|site|name)"),
        "range": Sign(
            ("(?:(?:.* )?(?:bytes?|content|http|headers?|request|req|cs|sc) )?range(?: header)?",),
            _is_range,
            lambda column: column.holds(f"bytes.*{http.BYTE_RANGE}"),
            hints="range",
            barred="upstream|origin|backend|if|accept",
        ),
        "range_start": Sign(
            ("(?:.* )?range (?:start|from|begin|offset)|start byte|byte (?:start|offset)",),
            _is_offset,
            hints="^(?:(?:file|read|chunk|block) )?offset$|^(?:start|first byte)$",
            clinches=lambda column: _on_block_edges(column, 0),
        ),
        "range_end": Sign(
            ("(?:.* )?range (?:end|to)|end byte|byte end",),
            _is_offset,
            hints="^(?:end|last byte)$",
            clinches=lambda column: _on_block_edges(column, 1),
        ),
    },
}
"""By the key that names a table, and in the order in which its roles are sought."""
