"""A compiled cache of one capacity: the loop over requests that every eviction algorithm shares.

For each request, `_serve` looks the item up in the `EntryTable`. If it is held, the algorithm's
`hit` is called. If not, the admission rule and the algorithm's `miss` may refuse it; otherwise
`victim` and `evict` are called until it fits, and then `insert`. The loop alone counts the space
used, which never passes the capacity, and writes down each fill and eviction with its request's
row.

The loop allocates nothing. When it runs out of entries or of room for changes it returns the row
that it has reached, and `CompiledStore.serve` enlarges the arrays and calls it again.
"""

import math
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.admission import (
    ALL,
    BY_SIZE,
    SECOND_HIT,
    TINYLFU,
    halving_period,
    outranks,
)
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, floats, ints
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.model.kernel import inner_kernel, leaf_kernel

_FIRST_ENTRIES = 32
_DISCARD = -1
"""In place of a request's count: drop the item."""


# An algorithm is these five kernels. Each takes the table and an entry.
@inner_kernel
def hit(table: EntryTable, entry: int, count: int) -> None:
    """The entry is held, and was requested `count` times running."""


@inner_kernel
def miss(table: EntryTable, entry: int) -> bool:
    """The entry is not held. Says whether to take it in."""
    return True


@inner_kernel
def victim(table: EntryTable, incoming: int) -> int:
    """The entry to evict next, to make room for `incoming`. It may be spared after all."""
    return t.oldest(table, t.FIRST)


@inner_kernel
def evict(table: EntryTable, entry: int) -> None:
    """Takes the entry out of its queue, perhaps into a ghost queue."""
    t.leave(table, entry)


@inner_kernel
def insert(table: EntryTable, entry: int) -> None:
    """Puts the entry into a queue. There is room for it."""
    t.join(table, entry, t.FIRST)


class Algorithm(NamedTuple):
    serve: Callable[..., tuple[int, int]]
    reals: int
    """How long `EntryTable.real` is."""


def algorithm(name: str, reals: int = 1, **kernels: Callable[..., Any]) -> Algorithm:
    """Compiles the loop with these `kernels` in place of those above, which make a FIFO cache.

    Each algorithm gets a copy of the loop, since numba cannot cache a kernel that is passed others.
    """
    loop = FunctionType(_serve.__code__, globals() | kernels)
    loop.__qualname__ = f"serve_{name}"
    return Algorithm(leaf_kernel(loop), reals)


def _serve(  # type: ignore[no-untyped-def]
    entries, bucket, heap, priority, counter, real, unit, items, sizes, counts, first, changes, made
):
    """Serves from row `first`, until done or out of entries or of room in `changes`."""
    table = EntryTable(entries, bucket, heap, priority, counter, real)
    admission = counter[t.ADMISSION]
    for row in range(first, len(items)):
        if not counter[t.FREE] or made + counter[t.HELD] >= changes.shape[1]:
            return row, made
        item, count = items[row], counts[row]
        entry = t.find(table, item)
        held = entry != 0 and t.is_held(table, entry)
        # Sizes are whole numbers of a fine unit, so that millions of evictions add up exactly.
        size = int(np.ceil(min(sizes[row] * unit, 2.0 * counter[t.ROOM] + 1)))
        needed = 0
        if count == _DISCARD:
            if not held:
                continue
        elif size > counter[t.ROOM]:
            continue
        else:
            counter[t.CLOCK] += 1
            if admission != ALL:
                if counter[t.SINCE_HALVING] >= halving_period(counter[t.HELD]):
                    _halve(table)
                    entry = t.find(table, item)
                counter[t.SINCE_HALVING] += 1
                entry = entry or t.new_entry(table, item)
                entries[entry, t.SEEN] += count
            if held:
                hit(table, entry, count)
                continue
            if count > 1 or (admission == SECOND_HIT and entries[entry, t.SEEN] < 2):
                continue
            entry = entry or t.new_entry(table, item)
            if entries[entry, t.QUEUE] == t.NONE:
                entries[entry, t.SIZE] = size
            if not miss(table, entry):
                t.release(table, entry)
                continue
            entries[entry, t.SIZE] = needed = size

        contested = admission in (TINYLFU, BY_SIZE) and not held
        while held or counter[t.USED] + needed > counter[t.ROOM]:
            out = entry if held else victim(table, entry)
            seen, out_size = entries[out, t.SEEN], float(entries[out, t.SIZE])
            if contested and not outranks(admission, entries[entry, t.SEEN], size, seen, out_size):
                break
            held = contested = False
            changes[0, made], changes[1, made], changes[2, made] = row, entries[out, t.ITEM], 0
            made += 1
            counter[t.USED] -= entries[out, t.SIZE]
            counter[t.HELD] -= 1
            evict(table, out)
            if entries[out, t.QUEUE] == t.NONE:
                t.release(table, out)
            else:
                _trim_ghosts(table)
        if count != _DISCARD and counter[t.USED] + needed <= counter[t.ROOM]:
            insert(table, entry)
            counter[t.USED] += size
            counter[t.HELD] += 1
            changes[0, made], changes[1, made], changes[2, made] = row, item, 1
            made += 1
    return len(items), made


@inner_kernel
def _trim_ghosts(table: EntryTable) -> None:
    """No ghost queue may remember more than `counter[OWN]` of size."""
    for queue in range(t.GHOST, t.QUEUES):
        while t.size_of(table, queue) > table.counter[t.OWN]:
            t.forget_oldest(table, queue)


@inner_kernel
def _halve(table: EntryTable) -> None:
    table.counter[t.SINCE_HALVING] = 0
    for entry in range(t.QUEUES, len(table.entry)):
        if table.entry[entry, t.SEEN]:
            table.entry[entry, t.SEEN] >>= 1
            t.release(table, entry)


@leaf_kernel
def _index(table: EntryTable, in_use: int) -> None:
    """Chains the first `in_use` entries into empty buckets, and the rest into the free list."""
    for entry in range(t.QUEUES, in_use):
        t.chain(table, entry)
    for entry in range(in_use, len(table.entry)):
        table.entry[entry, t.CHAIN] = (entry + 1) % len(table.entry)
    table.counter[t.FREE] = in_use


@leaf_kernel
def _read_through(entries: Ints, bucket: Ints) -> int:
    """Brings a table into the processor's cache. In order, that is much quicker than at random."""
    total = 0
    for entry in range(len(entries)):
        total += entries[entry, t.ITEM] + entries[entry, t.SEEN]
    for place in range(0, len(bucket), 8):
        total += bucket[place]
    return total


@leaf_kernel
def _look_up(table: EntryTable, items: Ints, held: Bools) -> None:
    for row in range(len(items)):
        held[row] = t.is_held(table, t.find(table, items[row]))


class CompiledStore:
    """Its memory follows what it holds and remembers, and not the number of items that exist."""

    def __init__(self, capacity: float, admission: int, reals: int) -> None:
        room = min(capacity + SLACK, 1e100)
        self._unit = 2.0 ** (58 - math.frexp(room)[1])
        counter = np.zeros(t.COUNTERS, np.int64)
        counter[[t.CAPACITY, t.ROOM]] = min(capacity, room) * self._unit, room * self._unit
        counter[t.ADMISSION] = admission
        heads = np.zeros((t.QUEUES, t.COLUMNS), np.int64)
        heads[:, t.OLDER] = heads[:, t.NEWER] = np.arange(t.QUEUES)
        self.table = EntryTable(heads, ints(), ints(), floats(), counter, np.zeros(reals))
        self._grow()

    def serve(self, rule: Algorithm, requests: RequestBatch) -> Changes:
        item, size, count = ints(requests.item), floats(requests.size), ints(requests.count)
        changes = np.empty((3, 2 * len(item) + self.table.counter[t.HELD] + 1), np.int64)
        row = made = 0
        if len(item) > len(self.table.entry) // 8:
            _read_through(self.table.entry, self.table.bucket)
        while True:
            row, made = rule.serve(*self.table, self._unit, item, size, count, row, changes, made)
            if row == len(item):
                return Changes(changes[0, :made], changes[1, :made], changes[2, :made] != 0)
            if self.table.counter[t.FREE]:
                changes = np.concatenate((changes, changes), axis=1)
            else:
                self._grow()

    def discard(self, rule: Algorithm, item: int) -> None:
        self.serve(rule, RequestBatch(ints([item]), floats([0]), ints([_DISCARD])))

    def holds(self, items: Ints) -> Bools:
        held = np.empty(len(items), bool)
        _look_up(self.table, ints(items), held)
        return held

    def held(self) -> Ints:
        queue = self.table.entry[:, t.QUEUE]
        return np.sort(self.table.entry[(queue > t.NONE) & (queue < t.GHOST), t.ITEM])

    def _grow(self) -> None:
        """Only when every entry is in use."""
        old = self.table
        length = max(2 * len(old.entry), _FIRST_ENTRIES)

        def longer(array: Ints | Floats) -> Any:
            rest = np.zeros((length - len(array), *array.shape[1:]), array.dtype)
            return np.concatenate((array, rest))

        self.table = old._replace(
            entry=longer(old.entry),
            bucket=np.zeros(2 * length, np.int64),
            heap=longer(old.heap),
            priority=longer(old.priority),
        )
        _index(self.table, len(old.entry))
