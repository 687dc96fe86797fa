"""Reads records with named fields: JSON, on each line or in one list; logfmt; and LTSV."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.scenario import limits
from edgeflock.scenario.reading.layouts import REQUESTS
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import Table

_LTSV = r"^(?:[\w.-]+:[^\t]*\t){3,}[\w.-]+:"
PAIRS = rf"""(?:(?:^|\s)[\w.-]+=(?:"[^"]*"|[^\s"]*)){{4}}|{_LTSV}"""
"""Finds a line of logfmt's key=value, or of LTSV's key:value between tabs."""
_PAIR = re.compile(r'(?<!\S)([\w.-]+)=(?:"((?:[^"\\]|\\.)*)"|(\S*))')
# Clients choose the names of headers, so a log may have any number. These can have a role.
_HEADERS = re.compile(
    r"(?i)host|content.length|x.forwarded.for|x.real.ip|.*(connecting|client).ip|.*cache(.status)?"
)

# Numbers stay text, so that an id beyond 64 bits keeps every digit.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode


def parse_json(reader: Reader, text: str, line: int = 1) -> Any:
    limits.shallow(text, f"{reader.source.name}, line {line}")
    try:
        return _decode(text)
    except json.JSONDecodeError as error:
        problem = f"it is not JSON: {error.msg}, at column {error.colno}. Mend or remove it."
        raise reader.error(problem, line + error.lineno - 1) from None


def read_json(reader: Reader) -> Iterator[Table]:
    for first, text in reader.blocks():
        if first == 1 and re.match(r"\s*\[\s*([{\]\[\d\"]|$)", text) and not _prefixed(text):
            break
        yield from _tables(reader, reader.lines(first, text), _json_record, "JSON Lines")
    else:
        return
    if records := parse_json(reader, reader.text()):
        yield reader.named(frame_of(reader, records), "a JSON list", 1, "record")


def read_pairs(reader: Reader) -> Iterator[Table]:
    for first, text in reader.blocks():
        yield from _tables(reader, reader.lines(first, text), _pairs_record, "key=value lines")


def _prefixed(text: str) -> bool:
    """Whether the bracket that opens the text belongs to a prefix, such as a time."""
    return bool(re.match(r'\s*\[[^\]{"\n]+\][^\n{]*\{', text))


def _json_record(reader: Reader, text: str, line: int) -> Any:
    start = max(text.find("{"), 0)
    record = parse_json(reader, text[start:], line)
    return record | _stamp(text[:start]) if start else record


def _pairs_record(reader: Reader, text: str, line: int) -> dict[str, str]:
    if re.match(_LTSV, text):
        return dict(field.partition(":")[::2] for field in text.split("\t"))
    pairs = {key: quoted or bare for key, quoted, bare in _PAIR.findall(text)}
    return pairs | _stamp(text.partition("=")[0])


def _stamp(prefix: str) -> dict[str, str]:
    """The time in a line's prefix, which serves where the record has none."""
    stamp = re.search(r"\d{4}-\d\d-\d\d[T ][\d:.]{8,}(Z|[+-][\d:]{4,5})?", prefix)
    return {"prefix.time": stamp[0]} if stamp else {}


def _tables(
    reader: Reader, lines: pl.DataFrame, parse: Callable[[Reader, str, int], Any], what: str
) -> Iterator[Table]:
    """A server's log may hold other lines than requests. In a table, those are refused."""
    records, faults = [], []
    for line, text in lines.iter_rows():
        try:
            records.append(parse(reader, text, line))
        except InputError as fault:
            faults.append(fault)
            records.append({})
    frame = frame_of(reader, [r if isinstance(r, dict) else {} for r in records])
    # Requests may be few among a server's other messages.
    found = reader.matched(frame.columns, lambda at: [*frame[:, at].drop_nulls().head(200)])
    earlier = (reader.options.file, "status") in reader.context.fields
    if reader.layout is not REQUESTS or not (earlier or {"item", "status"} <= found.keys()):
        if faults:
            raise faults[0]
        if records:
            frame = (
                frame if all(isinstance(r, dict) for r in records) else frame_of(reader, records)
            )
            yield reader.named(frame, what, lines["line"], "line")
        return
    logged = pl.repeat("item" in found, len(lines), eager=True)
    for role in found.keys() & {"item", "status"}:
        logged &= frame[:, found[role]].is_not_null()
    reader.leave_out(lines["line"].filter(~logged), "lines that are not a logged request")
    if logged.any():
        yield reader.named(frame.filter(logged), what, lines["line"].filter(logged), "line")


def frame_of(reader: Reader, records: list[Any]) -> pl.DataFrame:
    """A column of text for each key. The keys of an inner object are "outer.inner"."""
    for record in records:
        if not isinstance(record, dict):
            raise reader.error(f"{str(record)[:60]} is not a JSON object. Give each value a key.")
    return pl.DataFrame(dict(_columns(reader, records, "")))


def _columns(reader: Reader, records: list[Any], prefix: str) -> Iterator[tuple[str, pl.Series]]:
    keys = dict.fromkeys(key for record in records for key in record)
    if prefix.lower().endswith("headers."):
        keys = {key: None for key in keys if _HEADERS.fullmatch(key)}
        records = [{key: _joined(record.get(key)) for key in keys} for record in records]
    limits.at_most(limits.COLUMNS, len(keys), "keys", reader.source.name)
    for key in keys:
        values, name = [record.get(key) for record in records], prefix + _text(key)
        kinds = set(map(type, values))
        if dict in kinds:
            inner = [value if isinstance(value, dict) else {} for value in values]
            yield from _columns(reader, inner, f"{name}.")
        # One record's stray list or object must not hide the plain values of the others.
        if kinds & {str, bool} or not kinds & {dict, list}:
            if kinds != {str} or not all(map(str.isascii, values)):
                values = [None if value in (None, [], {}) else _text(value) for value in values]
            if key == "cacheHit" and prefix == "httpRequest.":
                # Google Cloud leaves the field out when it is false.
                values = [value or "False" for value in values]
            yield name, pl.Series(values, dtype=pl.String)


def _joined(header: Any) -> Any:
    return ", ".join(map(str, header)) if isinstance(header, list) else header


def _text(value: object) -> str:
    # JSON can spell half a character, which no other text can hold.
    return unicodedata.normalize("NFC", str(value).encode(errors="backslashreplace").decode())
