"""The policy `arc`: the adaptive replacement cache.

Held items are in one of two LRU queues: recent (used once) and frequent (used again). Each has a
ghost queue, which remembers what it evicted. A miss on a ghost shows that its queue was too short,
and moves the target size of the recent queue, kept in `real[0]`, that way. The victim is the oldest
recent item while that queue is over its target, and otherwise the oldest frequent one.
"""

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import inner_kernel

# The paper's T1, T2, B1 and B2.
_RECENT, _FREQUENT, _RECENT_GHOST, _FREQUENT_GHOST = t.FIRST, t.SECOND, t.GHOST, t.SECOND_GHOST
_CAME_FROM = t.OWN + 1


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    t.move(table, entry, _FREQUENT)


@inner_kernel
def _miss(table: EntryTable, entry: int) -> bool:
    """Moves the target size of T1, the paper's p, towards the queue whose ghost was hit."""
    queue = table.counter[_CAME_FROM] = table.entry[entry, t.QUEUE]
    capacity, size = table.counter[t.ROOM], t.size_of(table, entry)
    if queue != t.NONE:
        other = _RECENT_GHOST + _FREQUENT_GHOST - queue
        step = size * max(t.size_of(table, other) / t.size_of(table, queue), 1.0)
        target = table.real[0] + (step if queue == _RECENT_GHOST else -step)
        table.real[0] = min(max(target, 0.0), table.counter[t.CAPACITY])
        t.leave(table, entry)
        return True
    # The two recent queues together stay within the capacity, and all four within twice that.
    recent = t.size_of(table, _RECENT) + size
    if recent > capacity and not t.oldest(table, _RECENT_GHOST):
        table.counter[_CAME_FROM] = _RECENT
    while t.oldest(table, _RECENT_GHOST) and recent + t.size_of(table, _RECENT_GHOST) > capacity:
        t.forget_oldest(table, _RECENT_GHOST)
    rest = table.counter[t.USED] + size + t.size_of(table, _RECENT_GHOST)
    while (
        t.oldest(table, _FREQUENT_GHOST) and rest + t.size_of(table, _FREQUENT_GHOST) > 2 * capacity
    ):
        t.forget_oldest(table, _FREQUENT_GHOST)
    return True


@inner_kernel
def _victim(table: EntryTable, incoming: int) -> int:
    recent, target = t.size_of(table, _RECENT), table.real[0]
    came_from = table.counter[_CAME_FROM]
    over = recent > target or (recent == target and came_from == _FREQUENT_GHOST)
    if (recent and over) or not t.oldest(table, _FREQUENT):
        return t.oldest(table, _RECENT)
    return t.oldest(table, _FREQUENT)


@inner_kernel
def _evict(table: EntryTable, entry: int) -> None:
    recent = table.entry[entry, t.QUEUE] == _RECENT
    t.leave(table, entry)
    # When T1 alone fills the cache, its victim leaves no ghost.
    if not (recent and table.counter[_CAME_FROM] == _RECENT):
        t.join(table, entry, _RECENT_GHOST if recent else _FREQUENT_GHOST)


@inner_kernel
def _insert(table: EntryTable, entry: int) -> None:
    t.join(table, entry, _FREQUENT if table.counter[_CAME_FROM] >= t.GHOST else _RECENT)


class Arc(CompiledCache):
    """Splits the cache between items used once and items used again, and adapts the split.

    The paper counts pages. Here the queues, and each step of the split, count sizes.
    """

    source = "Megiddo and Modha 2003"
    algorithm = algorithm("arc", hit=_hit, miss=_miss, victim=_victim, evict=_evict, insert=_insert)

    def configure(self, counter: Ints) -> None:
        counter[t.OWN] = 2 * counter[t.ROOM]
