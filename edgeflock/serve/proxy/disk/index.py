"""Brings the disk up to date with a store's entries, in batches, and reads them back at a start.

A batch appends the new small bodies, and then changes the rows of `items` in one transaction. An
item that comes and goes between two batches never reaches the disk. Each row has a checksum, since
SQLite would not notice a changed byte in an item's name, and the body would go to the wrong URL.
"""

import asyncio
import json
import logging
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
from multidict import CIMultiDict

from edgeflock.serve.proxy.disk.bodies import Append, Bodies, Entry
from edgeflock.serve.proxy.disk.database import SiteDatabase
from edgeflock.serve.proxy.http.metadata import Metadata

BATCH_SECONDS = 0.2
"""A site that is killed forgets the fills of this last stretch. A purge does not wait for it."""
_log = logging.getLogger(__name__)


class IndexWriter:
    """Writes what has changed in `entries`. `drop` is given those whose bodies were not kept."""

    def __init__(
        self,
        database: SiteDatabase,
        bodies: Bodies,
        entries: Mapping[str, Entry],
        drop: Callable[[Entry], None],
    ) -> None:
        self._db, self._bodies, self._entries, self._drop = database, bodies, entries, drop
        self._changed: dict[str, None] = {}
        self._listed: set[str] = set()
        """Those of the changed items that may have a row."""
        self._news = asyncio.Event()
        self._replacements = database.replacements

    async def read(self, files: Mapping[str, Path]) -> Iterator[Entry]:
        """The entries that an earlier run left, oldest first, if their files are among these."""
        rows = await self._db.read("SELECT rowid, * FROM items ORDER BY asked")
        return self._entries_of(rows, files)

    def note(self, item: str, *, new: bool = False) -> None:
        """The item has come, gone or been renewed. A `new` one was not stored until now."""
        if not new and item not in self._changed:
            self._listed.add(item)
        self._changed[item] = None
        self._news.set()

    def flush(self) -> Future[None]:
        """Hands all changes to the database's thread. Whatever is written next comes after them."""
        if self._replacements != self._db.replacements:
            self._replacements = self._db.replacements
            self._changed |= dict.fromkeys(self._entries)
        changed, gone, self._changed, self._listed = self._changed, self._listed, {}, set()
        entries = [self._entries[item] for item in changed if item in self._entries]
        for append in self._bodies.assign(entries):
            done = self._db.later(partial(self._bodies.write, append))
            asyncio.wrap_future(done).add_done_callback(partial(self._appended, append))
        facts = [(each.item, each.file, each.start, each.size, each.meta) for each in entries]
        done = self._db.change_items(gone, lambda: [_row(*each) for each in facts])
        self._bodies.delete_empty_segments()
        return done

    async def keep_writing(self) -> None:
        while True:
            await self._news.wait()
            await asyncio.sleep(BATCH_SECONDS)
            self._news.clear()
            await self._flushed()
            while self._bodies.wasteful:
                moved, damaged = await self._bodies.vacate()
                for entry in moved:
                    self.note(entry.item)
                for entry in damaged:
                    self._drop(entry)
                await self._flushed()

    async def _flushed(self) -> None:
        # The database reports a failure.
        with suppress(Exception):
            await asyncio.shield(asyncio.wrap_future(self.flush()))
        if self._replacements != self._db.replacements:
            self._news.set()

    def _appended(self, append: Append, done: asyncio.Future[None]) -> None:
        failed = done.exception()
        for entry in append.entries:
            if entry.file is append.file:
                (self._drop if failed else self._bodies.written)(entry)

    def _entries_of(self, rows: list[Any], files: Mapping[str, Path]) -> Iterator[Entry]:
        useless, damaged = [], 0
        for rowid, *row in rows:
            try:
                entry = _entry(row, files)
            except (ValueError, TypeError):
                entry, damaged = None, damaged + 1
            if entry and entry.file:
                yield entry
            else:
                useless.append((rowid,))
        if damaged:
            _log.warning("%s: %d items have damaged rows, and are dropped.", self._db.path, damaged)
        if lost := len(useless) - damaged:
            folder = self._db.path.with_name("items")
            _log.warning("%s has lost the bodies of %d items, which are dropped.", folder, lost)
        if useless:
            self._db.write("DELETE FROM items WHERE rowid = ?", useless)


def _row(
    item: str, file: Path | None, start: int | None, size: int, meta: Metadata
) -> tuple[object, ...]:
    assert file
    headers = json.dumps(list(meta.headers.items()))
    # As SQLite gives them back. Adding 0.0 turns -0.0, which it does not keep, into 0.0.
    times = meta.asked + 0.0, meta.born + 0.0, meta.lifetime + 0.0
    row = item, file.name, headers, size, meta.digest, *times, meta.status, start
    return *row, _checksum(row)


def _entry(row: list[Any], files: Mapping[str, Path]) -> Entry:
    """Raises `ValueError` or `TypeError` for a damaged row. Formats 1 and 2 have no checksum."""
    item, file, headers, size, digest, asked, born, lifetime, status, start, checksum = row
    if checksum not in (None, _checksum(row[:-1])):
        raise ValueError
    # Format 1 has the headers as an object, and later ones as a list of pairs.
    pairs = CIMultiDict[str](json.loads(headers))
    asked, born, lifetime = float(asked), float(born), float(lifetime)
    meta = Metadata(pairs, int(size), digest, asked, born, lifetime, True, int(status))
    return Entry(str(item), files.get(file), size, meta, start)


def _checksum(row: object) -> int:
    return zlib.crc32(msgpack.packb(row))
