"""JSON records: one on each line, or all in one list."""

import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import polars as pl

from edgeflock.scenario import limits
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import Table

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
        if first == 1 and re.match(r"\s*\[", text):
            break
        lines = reader.lines(first, text)
        records = [parse_json(reader, record, line) for line, record in lines.iter_rows()]
        if records:
            yield reader.named(frame_of(reader, records), "JSON Lines", lines["line"], "line")
    else:
        return
    if records := parse_json(reader, reader.text()):
        yield reader.named(frame_of(reader, records), "a JSON list", 1, "record")


def frame_of(reader: Reader, records: list[Any]) -> pl.DataFrame:
    """A column of text for each key. The keys of an inner object are "outer.inner"."""
    for record in records:
        if not isinstance(record, dict):
            raise reader.error(f"{str(record)[:60]} is not a JSON object. Give each value a key.")
    return pl.DataFrame(dict(_columns(reader, records, "")))


def _columns(reader: Reader, records: list[Any], prefix: str) -> Iterator[tuple[str, pl.Series]]:
    keys = dict.fromkeys(key for record in records for key in record)
    limits.at_most(limits.COLUMNS, len(keys), "keys", reader.source.name)
    for key in keys:
        values, name = [record.get(key) for record in records], prefix + _text(key)
        kinds = set(map(type, values))
        if dict in kinds and not prefix:
            inner = [value if isinstance(value, dict) else {} for value in values]
            yield from _columns(reader, inner, f"{name}.")
        # One record's stray list or object must not hide the plain values of the others.
        if kinds & {str, bool} or not kinds & {dict, list}:
            if kinds != {str} or not all(map(str.isascii, values)):
                values = [None if value in (None, [], {}) else _text(value) for value in values]
            yield name, pl.Series(values, dtype=pl.String)


def _text(value: object) -> str:
    # JSON can spell half a character, which no other text can hold.
    return unicodedata.normalize("NFC", str(value).encode(errors="backslashreplace").decode())
