"""Reads each kind of table from its file."""

from collections.abc import Iterator

import polars as pl

from edgeflock.scenario.context import Context
from edgeflock.scenario.reading.table import Table
from edgeflock.scenario.settings import File

_NAMES = {"site_id": "id", "userid": "user", "movieid": "item", "timestamp": "time"}


def _csv(context: Context, source: File, key: str) -> Table:
    with context.files.sources(source.file, context.at(key))[0].open() as file:
        frame = pl.read_csv(file.read(), infer_schema=False)
    frame = frame.rename(lambda name: _NAMES.get(name.lower(), name.lower()))
    return Table(source.file, frame.with_row_index("line", 2), key)


def read_network(context: Context, source: File) -> tuple[Table, Table | None]:
    return _csv(context, source, "network.sites"), None


def read_links(context: Context, source: File) -> Table:
    return _csv(context, source, "network.links")


def read_users(context: Context, source: File) -> Table:
    return _csv(context, source, "network.users")


def read_items(context: Context, source: File) -> Table:
    return _csv(context, source, "workload.items")


def read_requests(context: Context, source: File, notes: list[str]) -> Iterator[Table]:
    yield _csv(context, source, "workload.requests")
