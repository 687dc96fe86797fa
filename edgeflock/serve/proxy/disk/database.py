"""A site's SQLite file: the index of its store, its request log, contracts and purges.

One thread does all the reading and writing, in the order asked, so that no request waits for the
disk. A file that proves damaged, at the start or at any time after, is set aside. A new one takes
its place, with every row that cannot be fetched again and can still be read. A full disk is no
damage: the site serves what it has, and writes again when there is room.
"""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from edgeflock.model.errors import InputError
from edgeflock.serve.proxy.disk.damage import is_damage, readable_rows, set_aside
from edgeflock.serve.proxy.disk.formats import FILE, open_to_read, open_to_write
from edgeflock.serve.proxy.routing import Routing

CHECKED_WHOLE = 256 << 20
"""A larger file would delay the start, so damage to its logs is found when they are used."""
QUIET_SECONDS = 60.0
"""A failure that repeats is reported this often."""
_RESCUED = ("requests", "contracts", "purges", "purge_log")
_ROWS_IN_A_STATEMENT = 64
"""Times the columns of `items`, it is within the 999 parameters that any SQLite takes."""

T = TypeVar("T")
Rows = Sequence[Sequence[object]]
_log = logging.getLogger(__name__)


class SiteDatabase:
    """Reads and writes the file on its own thread."""

    _database: sqlite3.Connection

    def __init__(self, folder: Path, site: str, routing: Routing) -> None:
        self.path = folder / FILE
        self.replacements = 0
        """How often a new file has taken the place of a damaged one."""
        self.origin_changed = False
        """Whether all that an earlier run stored was of other origins."""
        self.earlier_routing = routing
        """That of the run before."""
        self._site, self._routing = site, routing
        self._undeleted: set[str] = set()
        """Items whose rows must go before anything else is written."""
        self._origin_written = False
        self._reported = -QUIET_SECONDS
        try:
            self._guarded(self._open)
        except (sqlite3.Error, OSError) as error:
            full = getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IO"))
            cure = "Make room on its disk" if full else "Let this user write to it and its folder"
            raise InputError(f"cannot use {self.path}: {error}. {cure}.") from None
        self._thread = ThreadPoolExecutor(1, "records")

    def write(self, statement: str, rows: Iterable[Sequence[object]]) -> Future[None]:
        listed = list(rows)
        return self.transaction(lambda database: database.executemany(statement, listed))

    def transaction(self, work: Callable[[sqlite3.Connection], object]) -> Future[None]:
        """`work` is done again on a new file if this one proves damaged."""
        return self.later(partial(self._guarded, partial(self._commit, work)))

    async def write_durably(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        """Returns once these rows, and all that was written before, would outlast a power cut."""
        listed = list(rows)

        def work() -> None:
            self._database.execute("PRAGMA synchronous = FULL")
            try:
                self._commit(lambda database: database.executemany(statement, listed))
            finally:
                self._database.execute("PRAGMA synchronous = NORMAL")

        await asyncio.wrap_future(self.later(partial(self._guarded, work)))

    def change_items(self, gone: Iterable[str], rows: Callable[[], Rows]) -> Future[None]:
        """Deletes rows of `items`, and adds those that `rows` gives on the database's thread.

        If that fails, every later write begins with the deletions. So no purge is ever on disk
        while an item that it dropped still is.
        """

        def work() -> None:
            self._undeleted.update(gone)
            insert = partial(in_bulk, statement="REPLACE INTO items VALUES {}", rows=rows())
            self._guarded(partial(self._commit, insert))

        return self.later(work)

    def change_routing(self, routing: Routing) -> None:
        """Notes that the items are now those of these origins."""

        def work() -> None:
            self._routing, self._origin_written = routing, False
            self._guarded(partial(self._commit, lambda _: None))

        self.later(work)

    async def read(self, query: str, *values: object) -> list[Any]:
        def work() -> list[Any]:
            return self._database.execute(query, values).fetchall()

        return await asyncio.wrap_future(self.later(partial(self._guarded, work)))

    def later(self, work: Callable[[], T]) -> Future[T]:
        future = self._thread.submit(work)
        future.add_done_callback(self._report_failure)
        return future

    def close(self) -> None:
        self._thread.shutdown()
        self._database.close()

    def _open(self) -> None:
        size = self.path.stat().st_size if self.path.exists() else None
        if size == 0 or (size is None and self.path.with_name("items").exists()):
            _log.warning("%s is empty or gone. The site starts with no items or logs.", self.path)
        try:
            self._database = open_to_write(self.path)
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
                raise
            self._database = open_to_write(self.path, alone=True)
            _log.warning(
                "the disk of %s is full. The site serves, and stores again when there is room. "
                "`export` cannot read it until the site is restarted.",
                self.path,
            )
        # Only the slower check would find an index that hides a row from a purge.
        checks = ["integrity_check(items)", "integrity_check(purge_log)"]
        for check in checks + ["quick_check"] * ((size or 0) <= CHECKED_WHOLE):
            if (found := self._database.execute(f"PRAGMA {check}").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(found.splitlines()[-1])
        self._forget_other_origins()

    def _forget_other_origins(self) -> None:
        """Another origin's items are not this one's, whatever their paths."""
        rows = self._database.execute("SELECT name, origin FROM site").fetchall()
        self._origin_written = rows == [(self._site, self._routing.describe())]
        if self._origin_written:
            return
        try:
            earlier = Routing.described(rows[0][1]) if rows else Routing(())
        except (ValueError, TypeError, AttributeError):
            raise sqlite3.DatabaseError("its list of origins cannot be read") from None
        self.earlier_routing = earlier

        def forget(database: sqlite3.Connection) -> None:
            database.create_function("continues", 1, partial(self._routing.continues, earlier))
            database.execute("DELETE FROM items WHERE NOT continues(item)")
            database.execute("DELETE FROM placed WHERE NOT continues(item)")
            if rows and not database.execute("SELECT * FROM items LIMIT 1").fetchone():
                database.execute("DELETE FROM policy")
                self.origin_changed = True

        self._commit(forget)

    def _commit(self, work: Callable[[sqlite3.Connection], object]) -> None:
        with self._database as database:
            gone = [(item,) for item in self._undeleted]
            in_bulk(database, "DELETE FROM items WHERE item IN (VALUES {})", gone)
            if not self._origin_written:
                database.execute("DELETE FROM site")
                row = self._site, self._routing.describe()
                database.execute("INSERT INTO site VALUES (?, ?)", row)
            work(database)
        self._undeleted.clear()
        self._origin_written = True

    def _guarded(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not is_damage(error):
                raise
            self._replace(error)
        return work()

    def _replace(self, why: Exception) -> None:
        with suppress(AttributeError):  # It may never have opened.
            self._database.close()
        outcome = "Its logs and purges are copied to a new file, as far as they can be read."
        aside = set_aside(self.path, why, outcome, ("-wal", "-shm"))
        self._database, self._origin_written = open_to_write(self.path), False
        self.replacements += 1
        with (
            suppress(sqlite3.Error, UnicodeDecodeError, InputError),
            closing(open_to_read(aside)) as damaged,
        ):
            # SQLite then reads a file that is shorter than its header says.
            damaged.execute("PRAGMA writable_schema = ON")
            for table in _RESCUED:
                self._commit(partial(_rescue, damaged, table))

    def _report_failure(self, future: Future[Any]) -> None:
        failed = not future.cancelled() and future.exception()
        if failed and time.monotonic() > self._reported + QUIET_SECONDS:
            self._reported = time.monotonic()
            _log.error("cannot write to %s: %s. The site serves on.", self.path.parent, failed)


def in_bulk(database: sqlite3.Connection, statement: str, rows: Rows) -> None:
    """Runs it with lists of rows for its `{}`.

    `executemany` would hand the interpreter to the event loop and back at each row. The lists'
    lengths are powers of two, so that a few prepared statements serve for all.
    """
    done, length = 0, _ROWS_IN_A_STATEMENT
    while done < len(rows):
        while length > len(rows) - done:
            length //= 2
        marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * length)
        database.execute(statement.format(marks), [*chain(*rows[done : done + length])])
        done += length


def _rescue(damaged: sqlite3.Connection, table: str, database: sqlite3.Connection) -> None:
    names = ["rowid", *(row[1] for row in database.execute(f"PRAGMA table_info({table})"))]
    database.executemany(
        f"INSERT OR IGNORE INTO {table} ({','.join(names)}) VALUES ({','.join('?' * len(names))})",
        (row for row in readable_rows(damaged, table) if len(row) == len(names)),
    )
