"""The responses on a site's disk. Placed items come first, and others use the space left."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterable
from pathlib import Path

from edgeflock.serve.proxy.disk.bodies import MOST_UNWRITTEN, Bodies, Damaged, Entry
from edgeflock.serve.proxy.disk.database import SiteDatabase
from edgeflock.serve.proxy.disk.index import IndexWriter
from edgeflock.serve.proxy.disk.purges import EVERYTHING, Purge, RecentPurges
from edgeflock.serve.proxy.http.cache_key import item_of, path_of
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import Body

MAX_ITEMS = 200_000
# A purge that looks at every item lets requests have a turn after this many.
_PURGED_AT_A_TIME = 200


class Store:
    """The cache's contents. A body counts once it is whole, and is served if its digest is right.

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
        self.bodies = Bodies(folder, capacity, database)
        self.index = IndexWriter(database, self.bodies, self.entries, self.drop)
        self._db = database
        self._purges = RecentPurges()
        self._variants: dict[str, dict[str, Entry]] = {}
        self._spare: OrderedDict[str, Entry] = OrderedDict()
        self._spare_bytes = 0

    async def load(self) -> None:
        """Takes up what an earlier run left, and clears away whatever it left unfinished."""
        files = self.bodies.files()
        placed = await self._db.read("SELECT item FROM placed WHERE typeof(item) = 'text'")
        self.placed = {item for (item,) in placed}
        unused = set(files.values())
        for entry in await self.index.read(files):
            if self._enter(entry):
                unused.discard(entry.file)
            else:
                self.index.note(entry.item)
        for file in unused:
            file.unlink(missing_ok=True)

    def vary(self, path: str) -> tuple[str, ...]:
        """The request headers that choose between the items at `path`, as far as is known."""
        variants = self._variants.get(path)
        return next(iter(variants.values())).meta.vary if variants else ()

    def find(self, request: CacheRequest) -> Entry | None:
        """The entry that this request may be given, fresh or not."""
        entry = self.entries.get(path := request.path)
        if (entry is None or entry.meta.vary) and (vary := self.vary(path)):
            entry = self.entries.get(item_of(path, vary, request.headers))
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

    async def body(self, entry: Entry) -> bytes | Body | None:
        """The entry's body. If that is lost or damaged: None, and the entry is dropped."""
        try:
            return await self.bodies.open(entry, lambda: self.entries.get(entry.item) is entry)
        except Damaged:
            self.drop(entry)
            return None

    def missing(self) -> list[str]:
        """The placed items that are not here."""
        return [item for item in self.placed if item not in self.entries]

    def expired(self, now: float) -> list[str]:
        """The placed items that are stale, except those that are never fresh."""
        metas = ((item, self.entries[item].meta) for item in self.placed if item in self.entries)
        return [item for item, meta in metas if meta.lifetime and not meta.fresh(now)]

    def wants(self, item: str, size: int) -> bool:
        """Whether there is room for `item`, or can be."""
        if item not in self.placed and not self.keep_misses:
            return False
        replaced = self.entries[item].size if item in self.entries and item in self.placed else 0
        return self.used - self._spare_bytes - replaced + size <= self.capacity

    def add(self, item: str, body: Path | bytes, meta: Metadata) -> bool:
        """Takes over a whole file, or a small body, whose digest is the meta's, if it is wanted."""
        if isinstance(body, Path):
            facts = body.stat()
            entry = Entry(item, body, facts.st_size, meta, checked=facts.st_ctime_ns)
        elif self.bodies.unwritten_bytes < MOST_UNWRITTEN:
            entry = Entry(item, None, len(body), meta, unwritten=body)
        else:
            return False
        if entered := self._enter(entry):
            self.index.note(item, new=True)
            self.on_change(path_of(item))
        return entered

    def refresh(self, entry: Entry, meta: Metadata) -> None:
        """Renews an entry whose body the origin has confirmed."""
        if not meta.shareable or meta.vary != entry.meta.vary:
            self.drop(entry)
        elif self.entries.get(entry.item) is entry:
            entry.meta = meta
            self.index.note(entry.item)
            self.on_change(path_of(entry.item))

    def drop(self, entry: Entry, *, replaced: bool = False, erase: bool = False) -> None:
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
        self.bodies.release(entry, erase=erase)
        self.index.note(entry.item)
        self.on_change(path)
        if not replaced and entry.item in self.placed:
            self.on_lost(entry.item)

    def finish_fill(self, item: str, file: Path | None = None) -> None:
        """Ends an attempt to store `item`, and deletes its `file` unless that was added."""
        entry = self.entries.get(item)
        if file and not (entry and entry.file == file):
            self.bodies.delete(file)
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
                self.drop(entry, erase=True)
                dropped += 1
            if not number % _PURGED_AT_A_TIME:
                await asyncio.sleep(0)
        self.index.flush()
        return dropped

    def void_arrivals(self) -> None:
        """Nothing that is on its way now will be stored."""
        self._purges.note(EVERYTHING)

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
        self.bodies.enter(entry)
        if entry.item not in self.placed:
            self._spare[entry.item] = entry
            self._spare_bytes += entry.size
        return True
