"""The policy `gdsf`."""

from edgeflock.agents.policies.caches import heap
from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.kernel import inner_kernel


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    table.entry[entry, t.USES] += count
    heap.set_priority(
        table, entry, table.real[0] + table.entry[entry, t.USES] / t.size_of(table, entry)
    )


@inner_kernel
def _insert(table: EntryTable, entry: int) -> None:
    table.entry[entry, t.USES] = 0
    _hit(table, entry, 1)


class Gdsf(CompiledCache):
    """Caches what it misses, and evicts the item with fewest uses for its size, allowing for age.

    An item's priority is L + uses / size, where L is the priority of the last item evicted.
    """

    source = "Cherkasova 1998"
    algorithm = algorithm("gdsf", hit=_hit, insert=_insert, victim=heap.least, evict=heap.remove)
