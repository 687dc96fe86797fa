"""The arrays in which a compiled cache keeps its items: a hash table, queues and a heap.

Kernels cannot use Python's objects, so each item is one row of an integer array, and a pointer is a
row number. CHAIN links the rows of one hash bucket, or else the free rows. OLDER and NEWER link the
rows of one queue into a ring. The first `QUEUES` rows are the rings' heads and hold no item, so row
0 can stand for "none". A row is in at most one queue, and is freed once it is in none and admission
no longer counts its requests.
"""

from typing import NamedTuple

from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel


class EntryTable(NamedTuple):
    entry: Ints
    """A row for each item that is held or remembered. The first rows head the queues."""
    bucket: Ints
    """The first entry of each hash chain; 0 for none."""
    heap: Ints
    priority: Floats
    """By entry."""
    counter: Ints
    real: Floats
    """For the eviction algorithm's own use."""


# The columns of `entry`. A queue's head has its items' total size in SIZE, and their count in USES.
ITEM, CHAIN, SIZE, QUEUE, OLDER, NEWER, USES, USED_AT, PLACE, SEEN = range(COLUMNS := 10)

# Queues. An item in one before GHOST is held, and one in a ghost queue is only remembered.
NONE, FIRST, SECOND, THIRD, GHOST, SECOND_GHOST = range(QUEUES := 6)

# The places of `counter`. ROOM is CAPACITY and a little more, for sizes that are fractions. An
# algorithm may use those from OWN on.
CAPACITY, ROOM, USED, HELD, CLOCK, FREE, ADMISSION, SINCE_HALVING, HEAP_LENGTH, OWN = range(10)
COUNTERS = OWN + 4


@inner_kernel
def _bucket_of(table: EntryTable, item: int) -> int:
    return (item * 0x2545F4914F6CDD1D >> 32) & len(table.bucket) - 1


@inner_kernel
def find(table: EntryTable, item: int) -> int:
    """The item's entry; 0 for none."""
    entry: int = table.bucket[_bucket_of(table, item)]
    while entry and table.entry[entry, ITEM] != item:
        entry = table.entry[entry, CHAIN]
    return entry


@inner_kernel
def is_held(table: EntryTable, entry: int) -> bool:
    return bool(NONE < table.entry[entry, QUEUE] < GHOST)


@inner_kernel
def chain(table: EntryTable, entry: int) -> None:
    bucket = _bucket_of(table, table.entry[entry, ITEM])
    table.entry[entry, CHAIN], table.bucket[bucket] = table.bucket[bucket], entry


@inner_kernel
def new_entry(table: EntryTable, item: int) -> int:
    entry: int = table.counter[FREE]
    table.counter[FREE] = table.entry[entry, CHAIN]
    table.entry[entry, ITEM], table.entry[entry, USES] = item, 0
    chain(table, entry)
    return entry


@inner_kernel
def release(table: EntryTable, entry: int) -> None:
    """Frees an entry, unless it is in a queue or admission still counts its requests."""
    if table.entry[entry, QUEUE] != NONE or table.entry[entry, SEEN]:
        return
    bucket = _bucket_of(table, table.entry[entry, ITEM])
    before = table.bucket[bucket]
    if before == entry:
        table.bucket[bucket] = table.entry[entry, CHAIN]
    else:
        while table.entry[before, CHAIN] != entry:
            before = table.entry[before, CHAIN]
        table.entry[before, CHAIN] = table.entry[entry, CHAIN]
    table.entry[entry, CHAIN], table.counter[FREE] = table.counter[FREE], entry


@inner_kernel
def join(table: EntryTable, entry: int, queue: int) -> None:
    """Puts an entry at a queue's new end. A queue is a ring, closed by its head."""
    rows = table.entry
    newest = rows[queue, OLDER]
    rows[entry, QUEUE], rows[entry, OLDER], rows[entry, NEWER] = queue, newest, queue
    rows[newest, NEWER] = rows[queue, OLDER] = entry
    rows[queue, SIZE] += rows[entry, SIZE]
    rows[queue, USES] += 1


@inner_kernel
def leave(table: EntryTable, entry: int) -> None:
    rows = table.entry
    queue, older, newer = rows[entry, QUEUE], rows[entry, OLDER], rows[entry, NEWER]
    rows[older, NEWER], rows[newer, OLDER], rows[entry, QUEUE] = newer, older, NONE
    rows[queue, SIZE] -= rows[entry, SIZE]
    rows[queue, USES] -= 1


@inner_kernel
def move(table: EntryTable, entry: int, queue: int) -> None:
    leave(table, entry)
    join(table, entry, queue)


@inner_kernel
def oldest(table: EntryTable, queue: int) -> int:
    """0 if the queue is empty."""
    entry: int = table.entry[queue, NEWER]
    return entry if entry >= QUEUES else 0


@inner_kernel
def size_of(table: EntryTable, entry_or_queue: int) -> int:
    return int(table.entry[entry_or_queue, SIZE])


@inner_kernel
def forget_oldest(table: EntryTable, ghost_queue: int) -> None:
    entry = oldest(table, ghost_queue)
    leave(table, entry)
    release(table, entry)
