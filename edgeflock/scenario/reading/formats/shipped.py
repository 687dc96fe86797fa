"""Finds the line that a server wrote inside the record that a log shipper made of it."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.formats.access_log import known_format
from edgeflock.scenario.reading.formats.records import PAIRS, RECORD_START
from edgeflock.scenario.reading.reader import Wrapper
from edgeflock.scenario.reading.request_columns import candidates

REQUEST_FIELD = r'(?i)(ur[il]|path|request|req)\\*"?\s*[:=]| HTTP/[0-9]|="?(/|https?://)'
"""Finds a sign that a record is of a request."""

# Lines in the user's own format cannot be recognised, and so are found by these keys.
_MESSAGE_KEYS = re.compile(
    r"(?i)@?(log|(short_)?message|msg|textPayload|line|body|_raw|original|content|event|LogEntry)"
)
_SHORTEST_LINE = 30
_TEXT = pl.col("text")
_QUOTED = (
    Wrapper(
        "a quoted field",
        _TEXT.str.extract(r'"((?:[^"\\]|\\.)*\\"(?:[^"\\]|\\.)*)"')
        .str.strip_suffix(r"\n")
        .str.replace_all(r'\\(["\\/])', "${1}"),
    ),
    Wrapper(
        "a column of a table",
        _TEXT.str.extract(r'(?:^|[,;\t])"([^"]+""(?:[^"]|"")*)"').str.replace_all('""', '"'),
    ),
)


def find_wrapper(lines: list[str], has_log_format: bool) -> Wrapper | None:
    """What is round the server's lines; None if the lines are the requests themselves."""
    texts: dict[tuple[str, ...], list[str]] = {}
    for leaves in map(_record, lines):
        if _is_request(leaves):
            return None
        for path, value in leaves.items():
            named = _MESSAGE_KEYS.fullmatch(path[-1])
            if named or (len(value) >= _SHORTEST_LINE and "'" not in "".join(path)):
                texts.setdefault(path, []).append(value.strip())

    def logged(path: tuple[str, ...]) -> int:
        if has_log_format:
            return len(texts[path]) * bool(_MESSAGE_KEYS.fullmatch(path[-1]))
        return _requests(pl.Series(texts[path]))

    # The longest texts are the likeliest, and a record may have hundreds of others.
    longest = sorted(texts, key=lambda path: -sum(map(len, texts[path])))[:8]
    if (path := max(longest, key=logged, default=())) and logged(path):
        record = _TEXT.str.extract(rf"({RECORD_START}.*\}})")
        inner = record.str.json_path_match("$" + "".join(f"['{key}']" for key in path))
        return Wrapper(f"the {'.'.join(path)!r} of JSON records", inner)
    sample = pl.DataFrame({"text": lines}, {"text": pl.String})
    for wrapper in () if has_log_format else _QUOTED:
        inner_lines = sample.select(wrapper.inner).to_series().drop_nulls()
        if len(inner_lines) and known_format(inner_lines)[1] > known_format(sample["text"])[1]:
            return wrapper
    return None


def _requests(texts: pl.Series) -> int:
    """How many of the texts are a server's line or record of a request."""
    records = texts.str.contains(rf"^{RECORD_START}|{PAIRS}") & texts.str.contains(REQUEST_FIELD)
    return max(known_format(texts)[1], int(records.sum()))


def _is_request(leaves: dict[tuple[str, ...], str]) -> bool:
    """Whether a record has an item and an HTTP status of its own, and not a level of logging."""
    found, values = candidates([".".join(path) for path in leaves], False), list(leaves.values())
    statuses = [values[column] for column in found.get("status", ())]
    return "item" in found and http.share(statuses, http.STATUS) > 0


def _record(line: str) -> dict[tuple[str, ...], str]:
    """The values of the JSON record in a line, by the keys that lead to each; or nothing."""
    if start := re.search(RECORD_START, line):
        with suppress(ValueError, RecursionError):
            return dict(_leaves(json.JSONDecoder().raw_decode(line, start.start())[0], ()))
    return {}


def _leaves(record: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(record, dict) and len(path) < 4:
        for key, value in record.items():
            yield from _leaves(value, (*path, key.encode(errors="replace").decode()))
    elif not isinstance(record, dict | list):
        yield path, str(record).encode(errors="replace").decode()
