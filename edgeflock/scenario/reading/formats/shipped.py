"""Finds the line that a server wrote inside the JSON record that a log shipper made of it."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from edgeflock.scenario.reading.formats.access_log import known_format
from edgeflock.scenario.reading.formats.records import PAIRS
from edgeflock.scenario.reading.request_columns import choose

# Docker's, journald's, Google Cloud's, and those of Fluent Bit, Filebeat, Vector, Loki and Splunk.
_MESSAGE_KEYS = re.compile(r"(?i)log|message|msg|textPayload|line|body|_raw|original|content")


def message_path(lines: list[str], has_log_format: bool) -> tuple[str, ...]:
    """The keys that lead to the server's line; none if the records are the requests themselves."""
    texts: dict[tuple[str, ...], list[str]] = {}
    for line in lines:
        with suppress(ValueError, RecursionError):
            leaves = list(_leaves(json.loads(line[line.index("{") :]), ()))
            roles = choose([".".join(path) for path, _ in leaves], None, with_pops=False)
            if {"item", "status"} <= roles.keys():
                return ()
            for path, value in leaves:
                if isinstance(value, str) and _MESSAGE_KEYS.fullmatch(path[-1]):
                    texts.setdefault(path, []).append(value.strip())
    logged = Counter[tuple[str, ...]]()
    for path, values in texts.items():
        inner = pl.Series([value.encode(errors="replace").decode() for value in values])
        records = int(inner.str.contains(rf'^\s*\{{\s*"|{PAIRS}').sum())
        logged[path] = len(inner) if has_log_format else max(known_format(inner)[1], records)
    return next((path for path, count in logged.most_common(1) if count), ())


def _leaves(record: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(record, dict) and len(path) < 4:
        for key, value in record.items():
            yield from _leaves(value, (*path, key))
    elif path:
        yield path, record
