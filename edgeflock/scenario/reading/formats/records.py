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
from edgeflock.scenario.reading.table import InputTable

_LTSV = r"^(?:[\w.-]+:[^\t]*\t){3,}[\w.-]+:"
RECORD_START = r'\{\s*"[^"]*"\s*:'
PAIRS = rf"""(?:(?:^|\s)[\w.-]+=(?:"[^"]*",?|[^\s"]*)){{4}}|{_LTSV}"""
"""Finds a line of logfmt's key=value, or of LTSV's key:value between tabs."""
_PAIR = re.compile(r'(?<![^\s|])([\w.-]+)=(?:"((?:[^"\\]|\\.)*)"|(\S*?)(?=,?(?:\s|$)))')
_BATCH_KEYS = ("records", "Records", "entries", "events", "logs", "data", "results", "hits")
# Clients choose the names of headers, so a log may have any number. These can have a role.
_HEADERS = re.compile(
    r"(?i)host|content.length|x.forwarded.for|x.real.ip|.*(connecting|client).ip|.*cache(.status)?"
    r"|(content.)?range"
)

# Numbers stay text, so that an id beyond 64 bits keeps every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_SPACE = re.compile(r"\s*")


def parse_json(reader: Reader, text: str, line: int = 1) -> Any:
    """The one JSON value that `text` holds. `line` is the number of its first line."""
    limits.check_nesting(text, reader.source.place(line))
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise _not_json(reader, error, line) from None


def _not_json(reader: Reader, error: json.JSONDecodeError, line: int) -> InputError:
    problem = f"it is not JSON: {error.msg}, at column {error.colno}. Mend or remove it."
    return reader.error(problem, line + error.lineno - 1)


def read_json(reader: Reader) -> Iterator[InputTable]:
    """Reads a record on each line, or else the whole file as lists of records."""
    for first, text in reader.blocks():
        listed = first == 1 and re.match(r"\s*(\[\s*([{\]\[\d\"]|$)|\{ *\n)", text)
        if listed and not _prefixed(text) and not reader.wrappers:
            break
        yield from _tables(reader, reader.lines(first, text), _json_record, "JSON Lines")
    else:
        return
    lists = (each if isinstance(each, list) else _batch(each) for each in _values(reader))
    if records := [record for each in lists for record in each]:
        yield reader.named(frame_of(reader, records), "a JSON list", 1, "record")


def _values(reader: Reader) -> Iterator[Any]:
    """The JSON values of a file in which one follows another, each on any number of lines."""
    text, end = reader.text().strip(), 0
    limits.check_nesting(text, f"{reader.source.name}, line 1")
    while end < len(text):
        try:
            value, end = _DECODER.raw_decode(text, end)
        except json.JSONDecodeError as error:
            raise _not_json(reader, error, 1) from None
        end += len(_SPACE.match(text, end)[0])  # type: ignore[index]
        yield value


def _batch(record: Any) -> list[Any]:
    """The records of a batch such as {"records": [...]}, or else the record alone."""
    if isinstance(record, dict) and len(record) <= 2:
        for inner in map(record.get, _BATCH_KEYS):
            if isinstance(inner, list) and inner and isinstance(inner[0], dict):
                return inner
    return [record]


def read_pairs(reader: Reader) -> Iterator[InputTable]:
    for first, text in reader.blocks():
        yield from _tables(reader, reader.lines(first, text), _pairs_record, "key=value lines")


def _prefixed(text: str) -> bool:
    """Whether the bracket that opens the text belongs to a prefix, such as a time."""
    return bool(re.match(r'\s*\[[^\]{"\n]+\][^\n{]*\{', text))


def _json_record(reader: Reader, text: str, line: int) -> Any:
    if text.startswith('{"') or not (found := re.search(RECORD_START, text)):
        return parse_json(reader, text, line)
    prefix, rest = text[: found.start()], text[found.start() :]
    # Fluent Bit writes "tag: [time, record]".
    rest = rest.rstrip().removesuffix("]") if prefix.count("[") > prefix.count("]") else rest
    return parse_json(reader, rest, line) | _stamp(prefix)


def _pairs_record(reader: Reader, text: str, line: int) -> dict[str, str]:
    if re.match(_LTSV, text):
        return dict(field.partition(":")[::2] for field in text.split("\t"))
    pairs = {key: quoted or bare for key, quoted, bare in _PAIR.findall(text)}
    return pairs | _stamp(text.partition("=")[0])


def _stamp(prefix: str) -> dict[str, str]:
    """The time in a line's prefix, which serves where the record has none."""
    stamp = re.search(r"\d{4}[-/]\d\d[-/]\d\d[T ][\d:.]{8,}(Z|[+-][\d:]{4,5})?", prefix)
    stamp = stamp or re.search(r"(?<![\w.])1\d{9}(\.\d+)?(?![\w.])", prefix)
    return {"prefix.time": stamp[0]} if stamp else {}


def _tables(
    reader: Reader, lines: pl.DataFrame, parse: Callable[[Reader, str, int], Any], what: str
) -> Iterator[InputTable]:
    """A server's log may hold other lines than requests. In a table, those are refused."""
    records, numbers, faults = [], [], []
    for line, text in lines.iter_rows():
        try:
            batch = _batch(parse(reader, text, line))
        except InputError as fault:
            faults.append(fault)
            batch = [{}]
        records += batch
        numbers += [line] * len(batch)
    lines = pl.DataFrame({"line": numbers}, {"line": pl.UInt32})
    frame = frame_of(reader, [r if isinstance(r, dict) else {} for r in records])
    # Requests may be few among a server's other messages.
    found = reader.matched(frame.columns, lambda at: [*frame[:, at].drop_nulls().head(200)]).roles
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
