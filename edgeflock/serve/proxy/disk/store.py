"""The responses on a site's disk. Placed items come first, and others use the space left."""

import asyncio
import hashlib
import json
import os
import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from multidict import CIMultiDict

from edgeflock.serve.proxy.disk.database import SiteDatabase
from edgeflock.serve.proxy.disk.purges import Purge, RecentPurges
from edgeflock.serve.proxy.http.cache_key import item_of, path_of
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import Body, Chunks, Piece, Unavailable

MAX_ITEMS = 200_000
SMALL = 1 << 20
"""Bodies up to this size are served from memory while they are in use."""
MEMORY = 32 << 20
# A purge that looks at every item lets requests have a turn after this many.
_PURGED_AT_A_TIME = 200


@dataclass(eq=False)
class Entry:
    """One stored response."""

    item: str
    file: Path
    size: int
    meta: Metadata
    checked: int | None = None
    """The file's time of change when its digest was last found right."""
    checking: asyncio.Future[bytes] | None = None


@dataclass
class FileBody:
    """A stored body that is read from its file."""

    file: BinaryIO
    size: int

    async def read(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        stop = self.size if stop is None else stop
        while start < stop:
            want = min(stop - start, piece())
            chunk = await asyncio.to_thread(os.pread, self.file.fileno(), want, start)
            if not chunk:
                raise Unavailable("the stored body is short")
            start += len(chunk)
            yield chunk

    def close(self) -> None:
        self.file.close()


class Store:
    """The cache's contents. A file counts once it is whole, and is served if its digest is right.

    The policy decides which items are placed. Only the others are evicted here, by LRU.
    """

    def __init__(
        self, folder: Path, database: SiteDatabase, capacity: float, keep_misses: bool
    ) -> None:
        self.capacity = capacity
        self.keep_misses = keep_misses
        self.used = 0
        self.placed: set[str] = set()
        self.entries: dict[str, Entry] = {}
        self.on_change: Callable[[str], None] = lambda path: None
        """Is told of each path at which an item has come, gone or been renewed."""
        self.on_lost: Callable[[str], None] = lambda item: None
        """Is told of a placed item that is gone, or that did not arrive."""
        self._folder = folder
        self._db = database
        self._purges = RecentPurges()
        self._variants: dict[str, dict[str, Entry]] = {}
        self._spare: OrderedDict[str, Entry] = OrderedDict()
        self._spare_bytes = 0
        self._memory: OrderedDict[Entry, bytes] = OrderedDict()
        self._memory_bytes = 0

    async def load(self) -> None:
        """Takes up what an earlier run left, and clears away whatever it left unfinished."""
        self._folder.mkdir(exist_ok=True)
        files = {file.name for file in self._folder.iterdir()}
        self.placed = {row[0] for row in await self._db.read("SELECT * FROM placed")}
        rows = await self._db.read("SELECT * FROM items ORDER BY asked")
        for item, file, headers, size, digest, asked, born, lifetime, status in rows:
            # Format 1 has the headers as an object, and format 2 as a list of pairs.
            pairs = CIMultiDict[str](json.loads(headers))
            meta = Metadata(pairs, size, digest, asked, born, lifetime, True, status)
            if file in files and self._enter(Entry(item, self._folder / file, size, meta)):
                files.remove(file)
            else:
                self._db.write("DELETE FROM items WHERE item = ?", [(item,)])
        for file in files:
            (self._folder / file).unlink()

    def vary(self, path: str) -> tuple[str, ...]:
        """The request headers that choose between the items at `path`, as far as is known."""
        variants = self._variants.get(path)
        return next(iter(variants.values())).meta.vary if variants else ()

    def find(self, request: CacheRequest) -> Entry | None:
        """The entry that this request may be given, fresh or not."""
        path = request.path
        vary = self.vary(path)
        entry = self.entries.get(item_of(path, vary, request.headers) if vary else path)
        return entry if entry and entry.meta.shared_with(request) else None

    def paths(self) -> list[str]:
        return list(self._variants)

    def fresh_until(self, path: str) -> float:
        """When the last of the items at `path` goes stale. 0 if there is none."""
        entries = self._variants.get(path, {}).values()
        return max((entry.meta.born + entry.meta.lifetime for entry in entries), default=0)

    def touch(self, entry: Entry) -> None:
        """Notes a use of the entry, for the LRU order."""
        if entry.item in self._spare:
            self._spare.move_to_end(entry.item)

    def in_memory(self, entry: Entry) -> bytes | None:
        if (data := self._memory.get(entry)) is not None:
            self._memory.move_to_end(entry)
        return data

    async def body(self, entry: Entry) -> bytes | Body | None:
        """The entry's body. If that is lost or damaged: None, and the entry is dropped."""
        if (data := self.in_memory(entry)) is not None:
            return data
        try:
            body = await (self._read_small if entry.size <= SMALL else self._open_large)(entry)
        except FileNotFoundError:
            body = None
        except OSError:
            return None  # Such as too many open files, which is no fault of the entry's.
        if body is None:
            self.drop(entry)
        return body

    def missing(self) -> list[str]:
        """The placed items that are not here."""
        return [item for item in self.placed if item not in self.entries]

    def expired(self, now: float) -> list[str]:
        """The placed items that are stale, except those that are never fresh."""
        metas = ((item, self.entries[item].meta) for item in self.placed if item in self.entries)
        return [item for item, meta in metas if meta.lifetime and not meta.fresh(now)]

    def new_file(self) -> Path:
        return self._folder / secrets.token_hex(16)

    def wants(self, item: str, size: int) -> bool:
        """Whether there is room for `item`, or can be."""
        if item not in self.placed and not self.keep_misses:
            return False
        replaced = self.entries[item].size if item in self.entries and item in self.placed else 0
        return self.used - self._spare_bytes - replaced + size <= self.capacity

    def add(self, item: str, file: Path, meta: Metadata) -> bool:
        """Takes over a whole file whose digest is the meta's, if it is wanted."""
        facts = file.stat()
        entry = Entry(item, file, facts.st_size, meta, facts.st_ctime_ns)
        if entered := self._enter(entry):
            self._index(entry)
        return entered

    def refresh(self, entry: Entry, meta: Metadata) -> None:
        """Renews an entry whose body the origin has confirmed."""
        if not meta.shareable or meta.vary != entry.meta.vary:
            self.drop(entry)
        elif self.entries.get(entry.item) is entry:
            entry.meta = meta
            self._index(entry)

    def drop(self, entry: Entry, *, replaced: bool = False) -> None:
        """Deletes an entry. If it is being `replaced`, the policy goes on holding its item."""
        if self.entries.get(entry.item) is not entry:
            return
        del self.entries[entry.item]
        self.used -= entry.size
        variants = self._variants[path := path_of(entry.item)]
        del variants[entry.item]
        if not variants:
            del self._variants[path]
        if self._spare.pop(entry.item, None):
            self._spare_bytes -= entry.size
        self._memory_bytes -= len(self._memory.pop(entry, b""))
        self._db.write("DELETE FROM items WHERE item = ?", [(entry.item,)])
        self._delete(entry.file)
        self.on_change(path)
        if not replaced and entry.item in self.placed:
            self.on_lost(entry.item)

    def finish_fill(self, item: str, file: Path | None = None) -> None:
        """Ends an attempt to store `item`, and deletes its `file` unless that was added."""
        entry = self.entries.get(item)
        if file and not (entry and entry.file == file):
            self._delete(file)
        if entry is None and item in self.placed:
            self.on_lost(item)

    def place(self, items: Iterable[str]) -> None:
        """Places these items and no others, and remembers them for a restart."""
        wanted = set(items)
        added, removed = wanted - self.placed, self.placed - wanted
        self._db.write("DELETE FROM placed WHERE item = ?", [(item,) for item in removed])
        self._db.write("INSERT OR IGNORE INTO placed VALUES (?)", [(item,) for item in added])
        for item in added:
            self.pin(item)
        for item in sorted(removed):
            self.unpin(item)

    def pin(self, item: str) -> None:
        """Places one item."""
        self.placed.add(item)
        if entry := self._spare.pop(item, None):
            self._spare_bytes -= entry.size

    def unpin(self, item: str) -> None:
        """Ends an item's placement. It is deleted, unless misses are kept."""
        if item in self.placed:
            self.placed.remove(item)
            if entry := self.entries.get(item):
                self._spare[item] = entry
                self._spare_bytes += entry.size
                if not self.keep_misses:
                    self.drop(entry)

    async def purge(self, purge: Purge) -> int:
        """Drops and counts what it covers. What is on its way now will not be stored either."""
        self._purges.note(purge)
        if purge.kind == "url":
            entries = [e for path in purge.targets for e in self._variants.get(path, {}).values()]
        else:
            entries = list(self.entries.values())
        dropped = 0
        for number, entry in enumerate(entries, 1):
            stored = self.entries.get(entry.item) is entry
            if stored and purge.covers(path_of(entry.item), entry.meta):
                self.drop(entry)
                dropped += 1
            if not number % _PURGED_AT_A_TIME:
                await asyncio.sleep(0)
        return dropped

    def purged(self, path: str, meta: Metadata) -> bool:
        """Whether a purge of it has come since this response was asked for."""
        return self._purges.voids(path, meta)

    def _enter(self, entry: Entry) -> bool:
        path = path_of(entry.item)
        if self.purged(path, entry.meta):
            return False
        changed = self.vary(path) != entry.meta.vary
        for other in list(self._variants.get(path, {}).values()):
            if changed or other.item == entry.item:
                self.drop(other, replaced=other.item == entry.item)
        if not self.wants(entry.item, entry.size):
            return False
        while self._spare and (
            self.used + entry.size > self.capacity or len(self.entries) >= MAX_ITEMS
        ):
            self.drop(next(iter(self._spare.values())))
        if len(self.entries) >= MAX_ITEMS:
            return False
        self.entries[entry.item] = self._variants.setdefault(path, {})[entry.item] = entry
        self.used += entry.size
        if entry.item not in self.placed:
            self._spare[entry.item] = entry
            self._spare_bytes += entry.size
        return True

    def _delete(self, file: Path) -> None:
        self._db.later(partial(file.unlink, missing_ok=True))

    def _index(self, entry: Entry) -> None:
        self.on_change(path_of(entry.item))
        meta = entry.meta
        row = (
            entry.item,
            entry.file.name,
            json.dumps(list(meta.headers.items())),
            entry.size,
            meta.digest,
        )
        self._db.write(
            "INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [(*row, meta.asked, meta.born, meta.lifetime, meta.status)],
        )

    async def _read_small(self, entry: Entry) -> bytes | None:
        def read() -> bytes | None:
            with entry.file.open("rb") as file:
                data = file.read(entry.size + 1)
            return data if hashlib.sha256(data).digest() == entry.meta.digest else None

        data = await asyncio.to_thread(read)
        if data is not None and self.entries.get(entry.item) is entry and entry not in self._memory:
            self._memory[entry] = data
            self._memory_bytes += len(data)
            while self._memory_bytes > MEMORY:
                self._memory_bytes -= len(self._memory.popitem(last=False)[1])
        return data

    async def _open_large(self, entry: Entry) -> Body | None:
        changed = entry.file.stat().st_ctime_ns
        if changed != entry.checked:
            # One pass over the file, however many ask for it meanwhile.
            if entry.checking is None or entry.checking.done():
                entry.checking = asyncio.ensure_future(asyncio.to_thread(_digest, entry.file))
            if await asyncio.shield(entry.checking) != entry.meta.digest:
                return None
            entry.checked = changed
        return FileBody(entry.file.open("rb", buffering=0), entry.size)


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
