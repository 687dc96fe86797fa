"""A site's SQLite file: the index of its store, its logs, purges and policy state."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from edgeflock.model.errors import InputError
from edgeflock.serve.proxy.routing import Routing

FORMAT = 3
FILE = "site.db"

_FORMAT_1 = """
BEGIN;
CREATE TABLE site (name TEXT NOT NULL, origin TEXT NOT NULL);
CREATE TABLE items (
    item TEXT PRIMARY KEY, file TEXT NOT NULL, headers TEXT NOT NULL, size INTEGER NOT NULL,
    digest BLOB NOT NULL, asked REAL NOT NULL, born REAL NOT NULL, lifetime REAL NOT NULL
);
CREATE TABLE placed (item TEXT PRIMARY KEY);
CREATE TABLE purges (path TEXT PRIMARY KEY, time REAL NOT NULL);
CREATE TABLE requests (
    time INTEGER NOT NULL, user BLOB NOT NULL, item TEXT NOT NULL, size INTEGER NOT NULL,
    count INTEGER NOT NULL
);
CREATE INDEX requests_by_time ON requests (time);
CREATE TABLE contracts (time REAL NOT NULL, contract BLOB NOT NULL);
CREATE INDEX contracts_by_time ON contracts (time);
PRAGMA user_version = 1;
COMMIT;
"""
_TO_FORMAT_2 = """
BEGIN;
ALTER TABLE items ADD COLUMN status INTEGER NOT NULL DEFAULT 200;
CREATE TABLE policy (text TEXT PRIMARY KEY, state BLOB NOT NULL);
PRAGMA user_version = 2;
COMMIT;
"""
_TO_FORMAT_3 = """
BEGIN;
CREATE TABLE purge_log (
    log TEXT NOT NULL, number INTEGER NOT NULL, operator BLOB NOT NULL, signed BLOB NOT NULL,
    UNIQUE (log, number)
);
PRAGMA user_version = 3;
COMMIT;
"""
_UPGRADES = (_FORMAT_1, _TO_FORMAT_2, _TO_FORMAT_3)

T = TypeVar("T")
_log = logging.getLogger(__name__)


def connect(path: Path, *, create: bool = False) -> sqlite3.Connection:
    """Opens it to read, or with `create` to write, which upgrades an older format."""
    try:
        address = f"{path.resolve().as_uri()}?mode={'rwc' if create else 'ro'}"
        database = sqlite3.connect(address, uri=True, check_same_thread=False)
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if create:
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if not (0 if create else 1) <= version <= FORMAT:
            raise InputError(f"{path} is of format {version}, not {FORMAT}. Upgrade edgeflock.")
        for script in _UPGRADES[version:] if create else ():
            database.executescript(script)
    except sqlite3.Error as error:
        raise InputError(f"cannot use {path}: {error}. Restore it, or move it away.") from None
    return database


class SiteDatabase:
    """Reads and writes the file on one thread, in the order asked, so that no request waits."""

    def __init__(self, folder: Path, site: str, routing: Routing) -> None:
        self._database = connect(folder / FILE, create=True)
        self._thread = ThreadPoolExecutor(1, "records")
        with self._database as database:
            origin, row = routing.describe(), database.execute("SELECT origin FROM site").fetchone()
            # Another origin's items are not this one's, whatever their paths.
            if row != (origin,):
                earlier = Routing.described(row[0]) if row else Routing(())
                database.create_function("continues", 1, partial(routing.continues, earlier))
                database.execute("DELETE FROM items WHERE NOT continues(item)")
                database.execute("DELETE FROM placed WHERE NOT continues(item)")
                database.execute("DELETE FROM policy WHERE NOT EXISTS (SELECT * FROM items)")
            database.execute("DELETE FROM site")
            database.execute("INSERT INTO site VALUES (?, ?)", (site, origin))

    def write(self, statement: str, rows: Iterable[Sequence[object]]) -> Future[None]:
        def work() -> None:
            with self._database:
                self._database.executemany(statement, rows)

        return self.later(work)

    async def write_durably(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        """Returns once these rows, and all that was written before, would outlast a power cut."""

        def work() -> None:
            self._database.execute("PRAGMA synchronous = FULL")
            try:
                with self._database:
                    self._database.executemany(statement, rows)
            finally:
                self._database.execute("PRAGMA synchronous = NORMAL")

        await asyncio.wrap_future(self.later(work))

    async def read(self, query: str, *values: object) -> list[Any]:
        rows = self.later(lambda: self._database.execute(query, values).fetchall())
        return await asyncio.wrap_future(rows)

    def later(self, work: Callable[[], T]) -> Future[T]:
        future = self._thread.submit(work)
        future.add_done_callback(_report_failure)
        return future

    def close(self) -> None:
        self._thread.shutdown()
        self._database.close()


def _report_failure(future: Future[Any]) -> None:
    if not future.cancelled() and (error := future.exception()):
        _log.error("cannot keep the site's records: %s", error)
