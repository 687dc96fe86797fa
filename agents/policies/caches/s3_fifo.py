"""The policy `s3-fifo`: three FIFO queues.

A new item joins the small queue. A hit only raises the item's count, up to 3. When it reaches the
old end, an item with two hits moves to the main queue, and any other is evicted and remembered in
the ghost queue. A miss on a ghost goes straight to the main queue. There an item at the old end
goes round again for each hit that it has counted, and is evicted when it has none left.
"""

from dataclasses import dataclass, field

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import inner_kernel

_SMALL, _MAIN = t.FIRST, t.SECOND
# The main queue's size is also the ghost queue's.
_MAIN_SIZE, _RETURNING, _AS_LIBCACHESIM, _WARMING = range(t.OWN, t.OWN + 4)
_HITS_TO_STAY, _MOST_HITS = 2, 3


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    table.entry[entry, t.USES] = min(table.entry[entry, t.USES] + count, _MOST_HITS)


@inner_kernel
def _miss(table: EntryTable, entry: int) -> bool:
    counter = table.counter
    counter[_RETURNING] = table.entry[entry, t.QUEUE] == t.GHOST
    if counter[_RETURNING]:
        t.leave(table, entry)
    too_large = t.size_of(table, entry) > counter[t.ROOM] // 10
    return not (counter[_AS_LIBCACHESIM] and too_large)


@inner_kernel
def _victim(table: EntryTable, incoming: int) -> int:
    rows = table.entry
    if t.size_of(table, _MAIN) <= table.counter[_MAIN_SIZE]:
        while t.oldest(table, _SMALL):
            entry = t.oldest(table, _SMALL)
            if rows[entry, t.USES] < _HITS_TO_STAY:
                return entry
            rows[entry, t.USES] = 0
            t.move(table, entry, _MAIN)
    while True:
        entry = t.oldest(table, _MAIN)
        if not rows[entry, t.USES]:
            return entry
        rows[entry, t.USES] -= 1
        t.move(table, entry, _MAIN)


@inner_kernel
def _evict(table: EntryTable, entry: int) -> None:
    table.counter[_WARMING] = False
    tried = table.entry[entry, t.QUEUE] == _SMALL
    t.leave(table, entry)
    if tried and t.size_of(table, entry) <= table.counter[_MAIN_SIZE]:
        t.join(table, entry, t.GHOST)


@inner_kernel
def _insert(table: EntryTable, entry: int) -> None:
    counter = table.counter
    spills = counter[_WARMING] and t.size_of(table, _SMALL) >= counter[t.CAPACITY] // 10
    table.entry[entry, t.USES] = 0
    t.join(table, entry, _MAIN if counter[_RETURNING] or spills else _SMALL)


@dataclass(eq=False)
class S3Fifo(CompiledCache):
    """Tries what it misses in a small queue, and keeps only items that are hit there or return.

    The main queue has nine tenths of the capacity. A ghost queue remembers as much again of the
    items that the small queue dropped.
    """

    source = "Yang et al. 2023"
    algorithm = algorithm(
        "s3_fifo", hit=_hit, miss=_miss, victim=_victim, evict=_evict, insert=_insert
    )

    as_libcachesim: bool = field(default=False, kw_only=True)
    """Refuse items too large for the small queue, and start by filling the main one too."""

    def configure(self, counter: Ints) -> None:
        counter[_MAIN_SIZE] = counter[t.ROOM] - counter[t.ROOM] // 10
        counter[_AS_LIBCACHESIM] = counter[_WARMING] = self.as_libcachesim
