"""The policy `lfu`."""

from edgeflock.agents.policies.caches import heap
from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.kernel import inner_kernel


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    table.entry[entry, t.USES] += count
    heap.set_priority(table, entry, table.entry[entry, t.USES])


@inner_kernel
def _insert(table: EntryTable, entry: int) -> None:
    table.entry[entry, t.USES] = 0
    _hit(table, entry, 1)


class Lfu(CompiledCache):
    """Caches what it misses, and evicts the item used least often since it came in."""

    source = "Classic"
    algorithm = algorithm("lfu", hit=_hit, insert=_insert, victim=heap.least, evict=heap.remove)
