"""The policy `sieve`.

Items stay in the order in which they came, and a hit only marks one as visited. To evict, a hand
moves from older items to newer, clearing marks, and stops at the first that has none. It goes on
from there the next time, and starts again at the oldest when it passes the newest.
"""

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.kernel import inner_kernel

_HAND = t.OWN + 1


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    table.entry[entry, t.USES] = 1


@inner_kernel
def _victim(table: EntryTable, incoming: int) -> int:
    entry: int = table.counter[_HAND]
    while entry < t.QUEUES or table.entry[entry, t.USES]:
        if entry < t.QUEUES:
            entry = t.oldest(table, t.FIRST)
        else:
            table.entry[entry, t.USES] = 0
            entry = table.entry[entry, t.NEWER]
    table.counter[_HAND] = entry
    return entry


@inner_kernel
def _evict(table: EntryTable, entry: int) -> None:
    if table.counter[_HAND] == entry:
        table.counter[_HAND] = table.entry[entry, t.NEWER]
    table.entry[entry, t.USES] = 0
    t.leave(table, entry)


class Sieve(CompiledCache):
    """Caches what it misses, and evicts the next item that a sweeping hand finds unvisited."""

    source = "Zhang et al. 2024"
    algorithm = algorithm("sieve", hit=_hit, victim=_victim, evict=_evict)
