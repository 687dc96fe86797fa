"""Finds the client, host, forwarded address, cache result and range in a line's other fields.

Installations add fields before the time and after the size, and log shippers add a prefix. Fields
before the time are counted backwards from it, so that no prefix can move them.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.column_sample import ColumnSample

STRETCHES = ("before", "between", "after", "captured")

_WORD = r'(?:"(?:[^"\\]|\\.)*"|, |[^\s"])+'
# A prefix that ends without a space, as grep's "access.log:" and "12:" do.
_GLUED = (
    rf"^(?:[^:]*:)?[0-9]+:([^:]*\.[^:]*(?::[0-9]+)?)$"
    rf"|^(?:[^:]*[^:0-9a-fA-F\[][^:]*:|.*[|>\]])({http.ADDRESS}|{http.HOST})$"
)
_KEY = r"^[A-Za-z_][\w.-]*="
_CLIENT_PLACE = 3
"""The common log format has the client, the identity and the user, and then the time."""
_MOST_PLACES = {"before": 6, "between": 6, "after": 24, "captured": 12}
_NOT_THE_REQUEST = re.compile("(?i)upstream|backend|server|ssl|tls|ref|^u[a-z]{1,2}=")
_FORWARDED_KEY = re.compile("(?i)forward|fwd|xff|real|client")
_FORWARDED_PLACE = 3
"""nginx's packaged format has the referrer, the agent and the forwarded address after the size."""
_MOST_SERVER_ADDRESSES = 8
_PRIVATE = r"(?:10|127|192\.168|172\.(?:1[6-9]|2[0-9]|3[01]))\..*|\[?f[cd][0-9a-f]{2}:.*"
_RANGE = r'(?:bytes[= ]|range="?)([0-9]+-[0-9]*(?:/[0-9]+|,[0-9, -]+)?|-[0-9]+)'
_SCHEME = "https?://"


class ExtraFields(NamedTuple):
    """What the unnamed fields of a sample showed."""

    found: dict[str, tuple[str, pl.Expr]]
    """By the name that nginx gives it: where a field was found, and how to take it from a row."""
    warnings: list[str]


@dataclass(frozen=True)
class ExtraField:
    """One field of a stretch, with its values in the sample."""

    stretch: str
    place: int
    key: str
    """The "name=" that it is written with, if any."""
    values: list[str]
    """Those that are not blank."""
    rows: int

    @property
    def label(self) -> str:
        where = {
            "before": "before the time",
            "between": "after the time",
            "after": "after the size",
        }
        return self.key or f"field {self.place} {where.get(self.stretch, 'in braces')}"

    @property
    def value(self) -> pl.Expr:
        if self.key:
            written = rf'(?:^|\s){pl.escape_regex(self.key)}("[^"]*"|\S*)'
            return _bare(pl.col(self.stretch).str.extract(written))
        return _bare(_word(self.stretch, self.place))

    def share(self, pattern: str) -> float:
        """Of all the sample's rows."""
        return http.share(self.values, pattern) * len(self.values) / self.rows

    def holds(self, pattern: str) -> bool:
        return http.share(self.values, pattern) >= 0.8

    @property
    def clients(self) -> int:
        return http.client(pl.Series(self.values, dtype=pl.String)).n_unique()


def _word(stretch: str, place: int) -> pl.Expr:
    words = pl.col(stretch).str.extract_all(r"[{|][^{|}]*" if stretch == "captured" else _WORD)
    if stretch != "before":
        return words.list.get(place - 1, null_on_oob=True)
    return words.list.get(-place, null_on_oob=True).str.replace(_GLUED, "${1}${2}")


def _bare(word: pl.Expr) -> pl.Expr:
    word = word.str.strip_chars('"{|() ')
    return word.str.replace(r"^\[([^\]]*)\]$", "${1}").replace(["-", ""], None)


def _fields(sample: pl.DataFrame, stretch: str) -> list[ExtraField]:
    fields = []
    for place in range(1, _MOST_PLACES[stretch] + 1) if stretch in sample.columns else ():
        word = _word(stretch, place)
        keys, values = sample.select(
            key=word.str.extract(_KEY, 0), value=_bare(word.str.replace(_KEY, ""))
        )
        if not sample.select(word.is_not_null().any()).item():
            break
        key = keys.drop_nulls()[0] if keys.null_count() < len(sample) / 2 else ""
        fields.append(ExtraField(stretch, place, key, values.drop_nulls().to_list(), len(sample)))
    return fields


def find_extra_fields(sample: pl.DataFrame) -> ExtraFields:
    """`sample` has a column for each variable of the format that its lines matched."""
    before, between, after, captured = (_fields(sample, stretch) for stretch in STRETCHES)
    found: dict[str, tuple[str, pl.Expr]] = {}
    if client := _client(before, between):
        value = client.value
        if client.stretch == "before" and client.share(http.ADDRESSES) >= 0.3:
            # A user's name may hold spaces.
            last = rf"(?:^| )({http.ADDRESS})(?: +[^ 0-9][^ ]*){{2,}} *$"
            value = pl.coalesce(
                _only(value, http.ADDRESSES), pl.col("before").str.extract(last), value
            )
        found["remote_addr"] = client.label, value
    near = before[: client.place + 1 if client else _CLIENT_PLACE + 1]
    if _is_syslog_time(before[len(near) :]):
        # What follows that time is the machine that wrote the line.
        near.pop()
    others = [
        field
        for field in (*near, *between, *after, *captured)
        if field is not client and not _NOT_THE_REQUEST.search(field.key)
    ]
    for field in others:
        if field.key.lower() in ("site=", "pop="):
            found["site"] = field.label, field.value
        elif _is_forwarded(field, client, len(after)):
            found.setdefault("x_forwarded_for", (field.label, field.value))
        elif field.holds(http.CACHE_RESULT):
            found.setdefault("cache_status", (field.label, field.value))
        elif _is_host(field):
            found.setdefault("http_host", (field.label, _only(field.value, r"[\w.:\[\]-]+")))
        elif _is_scheme_and_host(field):
            host = field.value.str.extract(f"^{_SCHEME}({http.HOST})$")
            found.setdefault("http_host", (field.label, host))
    warnings = [] if "http_host" in found else list(_hosts_on_some_lines(others, client))
    for stretch in {"between", "after", "captured"} & set(sample.columns):
        if sample[stretch].str.contains(_RANGE).any():
            found["http_range"] = "a byte range", pl.col(stretch).str.extract(_RANGE)
    if "body_bytes_sent" in sample.columns:
        size, warning = _other_size(sample, after)
        found |= {"body_bytes_sent": (size.label, size.value)} if size else {}
        warnings += [f"{warning} If that is wrong, set workload.requests.log_format."] * bool(
            warning
        )
    return ExtraFields(found, warnings)


def _other_size(sample: pl.DataFrame, after: list[ExtraField]) -> tuple[ExtraField | None, str]:
    """The field that has the size, if the usual one has not; and what is to be said of it."""
    if not (numbers := [field for field in after if field.share("[0-9]+") >= 0.5]):
        return None, ""
    logged, follows = sample["body_bytes_sent"], numbers[0].place == 1 and not numbers[0].key
    if follows and (logged == sample["status"]).sum() >= 0.9 * len(sample):
        # That is the status once more, as the upstream server gave it.
        return numbers[0], ""
    if "status" in sample.columns:
        sample = sample.filter(pl.col("status").is_in(["200", "206"]))

    def is_steady(value: pl.Expr) -> bool | None:
        cells, urls = (
            sample.select(value.alias("cells"), "request_uri").to_dict(as_series=False).values()
        )
        return ColumnSample(cells, urls).follows_item

    if len(sample) and logged.is_in(["-", "0", "-1"]).all():
        steady = [
            field for field in numbers if len(set(field.values)) > 1 and is_steady(field.value)
        ]
        size = steady[0] if steady else numbers[0]
        if (
            steady
            or (follows and is_steady(size.value) is None)
            or re.search("byte|size", size.key)
        ):
            return size, f"the size field is always blank, so {size.label} was taken for the size."
        return None, f"the size field is always blank, and {size.label} was not taken for the size."
    if follows and is_steady(pl.col("body_bytes_sent")) is False and is_steady(numbers[0].value):
        return None, (
            "the number that was taken for the size changes between requests for one item, and "
            "the number after it does not. If the first is a duration, the second is the size, "
            "but it was not used."
        )
    return None, ""


def _only(value: pl.Expr, pattern: str) -> pl.Expr:
    return value.str.extract(f"^(?:{pattern})$", 0)


def _is_syslog_time(fields: list[ExtraField]) -> bool:
    """Whether these fields, counted backwards, are the clock and the day of "Mar 15 09:00:00"."""
    return len(fields) > 1 and fields[0].holds(r"\d\d:\d\d:\d\d") and fields[1].holds(r"\d\d?")


def _client(before: list[ExtraField], between: list[ExtraField]) -> ExtraField | None:
    """Of the fields that hold addresses, the one that tells most clients apart."""
    usual = before[min(_CLIENT_PLACE, len(before)) - 1] if before else None
    addresses = [field for field in before if field.share(http.ADDRESSES) >= 0.3]
    addresses = addresses or [field for field in between if field.share(http.ADDRESSES) >= 0.3]
    if usual in addresses:
        addresses = [field for field in addresses if field.place <= _CLIENT_PLACE + 1]
    return max(addresses, key=lambda field: (field.clients, field is usual), default=usual)


def _is_forwarded(field: ExtraField, client: ExtraField | None, fields_after: int) -> bool:
    if not field.values:
        # nginx's packaged format ends with it, and the first lines may all have come directly.
        return _in_forwarded_place(field) and field.place == fields_after
    ports = [re.search(r"[0-9]\.[0-9]+:([0-9]+)|\]:([0-9]+)|$", value) for value in field.values]
    texts = [port[1] or port[2] for port in ports if port]
    # An upstream server has a port, and keeps to it. A client's changes.
    upstream = all(texts) and len(set(texts)) <= max(len(texts) // 4, 1)
    return field.holds(http.FORWARDED) and not upstream and not _is_servers_own(field, client)


def _is_servers_own(field: ExtraField, client: ExtraField | None) -> bool:
    """Whether it is on every line, and has fewer addresses than the clients that connected.

    A CDN's proxies may outnumber the true clients too, but those are public, and more than a few.
    """
    listed = any("," in value for value in field.values)
    if not client or len(field.values) < field.rows or listed or field.clients >= client.clients:
        return False
    expected = _FORWARDED_KEY.search(field.key) if field.key else _in_forwarded_place(field)
    # Even one server has an address of each IP version.
    return field.holds(_PRIVATE) or field.clients <= (2 if expected else _MOST_SERVER_ADDRESSES)


def _in_forwarded_place(field: ExtraField) -> bool:
    return field.stretch == "after" and field.place == _FORWARDED_PLACE


def _is_host(field: ExtraField) -> bool:
    file_name = http.share(field.values, r".*\.(log|txt|out|service)(:[0-9]+)?") > 0.5
    return field.share(http.HOST) >= 0.6 and not file_name


def _follows_the_agent(field: ExtraField) -> bool:
    return field.stretch == "after" and field.place >= _FORWARDED_PLACE


def _is_scheme_and_host(field: ExtraField) -> bool:
    """A referrer or an Origin header looks the same, but is missing from many lines."""
    placed = "origin" not in field.key.lower() if field.key else _follows_the_agent(field)
    return placed and field.share(_SCHEME + http.HOST) >= 0.98


def _hosts_on_some_lines(fields: list[ExtraField], client: ExtraField | None) -> Iterator[str]:
    """Nothing tells which host the other lines were for, so such a field cannot be used."""
    for field in fields:
        leads = client and field.stretch == "before" and field.place > client.place
        if (leads or _follows_the_agent(field)) and field.holds(http.HOST):
            if len(field.values) < 0.6 * field.rows:
                yield (
                    f"only some lines name a host, such as {field.values[0][:60]!r}, so one path "
                    "is one item on every host. Put each format's lines in a file of their own."
                )
            return
