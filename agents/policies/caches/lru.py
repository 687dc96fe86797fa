"""The policy `lru`."""

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.kernel import inner_kernel


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    t.move(table, entry, t.FIRST)


class Lru(CompiledCache):
    """Caches what it misses, and evicts the item that was used longest ago."""

    source = "Classic"
    algorithm = algorithm("lru", hit=_hit)
