"""Reads the sites' records out of a state folder, whether or not the service is running."""

import csv
import heapq
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TextIO

from edgeflock.crypto.wallets import contract_line
from edgeflock.model.errors import InputError
from edgeflock.records.cells import guard
from edgeflock.serve.proxy.disk.database import FILE, connect

_REQUESTS = """
SELECT time, lower(hex(user)), name, item, max(size, 1), count FROM requests, site
WHERE time >= ? ORDER BY time, requests.rowid
"""


def export_requests(state: Path, out: TextIO, since: float = 0) -> None:
    """Writes a table that `workload.requests` reads, in order of time."""
    with _databases(state) as databases:
        table = csv.writer(out, lineterminator="\n")
        table.writerow(("time", "user", "site", "item", "size", "count"))
        logs = [database.execute(_REQUESTS, (since,)) for database in databases]
        for when, user, site, *rest in heapq.merge(*logs, key=lambda row: row[0]):
            # Items need no guard: they begin with a slash.
            table.writerow((when, user, guard(site), *rest))


def export_contracts(state: Path, out: TextIO, since: float = 0) -> None:
    query = "SELECT time, contract FROM contracts WHERE time >= ? ORDER BY time"
    with _databases(state) as databases:
        for _, contract in heapq.merge(*(d.execute(query, (since,)) for d in databases)):
            out.write(contract_line(contract).decode())


@contextmanager
def _databases(state: Path) -> Iterator[list[sqlite3.Connection]]:
    if not (paths := sorted(state.glob(f"site-*/{FILE}"))):
        raise InputError(
            f"{state} holds no site's records. Name `serve --state`, or a site's `state`."
        )
    with ExitStack() as stack:
        try:
            yield [stack.enter_context(closing(connect(path))) for path in paths]
        except sqlite3.Error as error:
            raise InputError(f"cannot read {state}: {error}. Restore it from a backup.") from None
