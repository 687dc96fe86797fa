"""Reads the sites' records out of a state folder, whether or not the service is running."""

import csv
import heapq
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TextIO

from edgeflock.crypto.wallets import contract_line
from edgeflock.model.errors import InputError
from edgeflock.records.cells import guard
from edgeflock.serve.proxy.disk.damage import is_damage
from edgeflock.serve.proxy.disk.formats import FILE, open_to_read

_REQUESTS = """
SELECT time, lower(hex(user)), name, item, max(size, 1), count FROM requests, site
WHERE time >= ? ORDER BY time, requests.rowid
"""


def export_requests(state: Path, out: TextIO, since: float = 0) -> None:
    """Writes a table that `workload.requests` reads, in order of time."""
    with _rows(state, _REQUESTS, since) as logs:
        table = csv.writer(out, lineterminator="\n")
        table.writerow(("time", "user", "site", "item", "size", "count"))
        for when, user, site, *rest in heapq.merge(*logs, key=lambda row: row[0]):
            # Items need no guard: they begin with a slash.
            table.writerow((when, user, guard(site), *rest))


def export_contracts(state: Path, out: TextIO, since: float = 0) -> None:
    query = "SELECT time, contract FROM contracts WHERE time >= ? ORDER BY time"
    with _rows(state, query, since) as logs:
        for _, contract in heapq.merge(*logs):
            out.write(contract_line(contract).decode())


@contextmanager
def _rows(state: Path, query: str, since: float) -> Iterator[list[Iterator[Any]]]:
    """What the query gives at each site."""
    if not (paths := sorted(state.glob(f"site-*/{FILE}"))):
        raise InputError(
            f"{state} holds no site's records. Name `serve --state`, or a site's `state`."
        )
    with ExitStack() as stack:
        yield [_rows_of(path, query, since, stack) for path in paths]


def _rows_of(path: Path, query: str, since: float, stack: ExitStack) -> Iterator[Any]:
    try:
        yield from stack.enter_context(closing(_open(path, stack))).execute(query, (since,))
    except (sqlite3.Error, UnicodeDecodeError) as error:
        damaged = "Start its site, which rescues what can be read, or restore it from a backup"
        cure = damaged if is_damage(error) else "Let this user read it"
        raise InputError(f"cannot read {path}: {error}. {cure}.") from None


def _open(path: Path, stack: ExitStack) -> sqlite3.Connection:
    """Even to read, SQLite makes files beside a database, which a read-only copy does not allow."""
    with suppress(sqlite3.OperationalError):
        return open_to_read(path)
    if not (log := Path(f"{path}-wal")).exists():
        return open_to_read(path, immutable=True)
    # The site was running when it was copied, and its last rows are in the write-ahead log.
    folder = Path(stack.enter_context(TemporaryDirectory()))
    try:
        for file in (path, log):
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        why = f"{error.strerror}. Copy its folder to where this user may write"
        raise InputError(f"cannot copy {path} to {folder.parent}: {why}.") from None
    return open_to_read(folder / path.name)
