"""Eviction by priority, for `lfu`, `gdsf` and `lfuda`. Among equals the least recent item goes.

The held entries form a binary min-heap in `table.heap`, ordered by priority and then by last use.
Each entry records its own index in the heap, so a hit or a purge can move or remove it without a
search. The next victim is always at index 0.
"""

from edgeflock.agents.policies.caches.table import (
    CLOCK,
    FIRST,
    HEAP_LENGTH,
    PLACE,
    QUEUE,
    USED_AT,
    EntryTable,
)
from edgeflock.model.kernel import inner_kernel


@inner_kernel
def _before(table: EntryTable, first: int, second: int) -> bool:
    if table.priority[first] != table.priority[second]:
        return bool(table.priority[first] < table.priority[second])
    return bool(table.entry[first, USED_AT] < table.entry[second, USED_AT])


@inner_kernel
def _settle(table: EntryTable, entry: int, place: int) -> None:
    """Moves an entry up or down from `place` to where it belongs."""
    heap, length = table.heap, table.counter[HEAP_LENGTH]
    while True:
        other = place - 1 >> 1
        if not place or not _before(table, entry, heap[other]):
            other = 2 * place + 1
            if other + 1 < length and _before(table, heap[other + 1], heap[other]):
                other += 1
            if other >= length or not _before(table, heap[other], entry):
                break
        heap[place], table.entry[heap[other], PLACE] = heap[other], place
        place = other
    heap[place], table.entry[entry, PLACE] = entry, place


@inner_kernel
def set_priority(table: EntryTable, entry: int, priority: float) -> None:
    """Marks a use of the entry, and takes it in if it is new."""
    if table.entry[entry, QUEUE] != FIRST:
        table.entry[entry, QUEUE], table.entry[entry, PLACE] = FIRST, table.counter[HEAP_LENGTH]
        table.counter[HEAP_LENGTH] += 1
    table.priority[entry], table.entry[entry, USED_AT] = priority, table.counter[CLOCK]
    _settle(table, entry, table.entry[entry, PLACE])


@inner_kernel
def least(table: EntryTable, _: int) -> int:
    return int(table.heap[0])


@inner_kernel
def remove(table: EntryTable, entry: int) -> None:
    """Leaves the entry's priority in `real[0]`, as the age of the cache."""
    table.real[0] = table.priority[entry]
    table.entry[entry, QUEUE] = 0
    table.counter[HEAP_LENGTH] -= 1
    last = table.heap[table.counter[HEAP_LENGTH]]
    if last != entry:
        _settle(table, last, table.entry[entry, PLACE])
