"""The policy `w-tinylfu`.

There are three LRU queues: the window, and the main cache's probation and protected segments. A new
item joins the window. What overflows the window moves to probation if there is room. If there is
none it is compared with the main cache's next victim, and whichever has been requested less is
evicted. A hit in probation promotes the item, and the protected segment's overflow goes back to
probation. The counts are those of `admission.py`: exact, where the paper has a sketch.
"""

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.admission import COUNT_ONLY
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import inner_kernel

_WINDOW, _PROBATION, _PROTECTED = t.FIRST, t.SECOND, t.THIRD
_WINDOW_SIZE, _MAIN_SIZE, _PROTECTED_SIZE = range(t.OWN + 1, t.OWN + 4)


@inner_kernel
def _main_has_room(table: EntryTable, entry: int) -> bool:
    used = t.size_of(table, _PROBATION) + t.size_of(table, _PROTECTED)
    return bool(used + t.size_of(table, entry) <= table.counter[_MAIN_SIZE])


@inner_kernel
def _main_victim(table: EntryTable) -> int:
    return t.oldest(table, _PROBATION) or t.oldest(table, _PROTECTED)


@inner_kernel
def _more_requested(table: EntryTable, entry: int, rival: int) -> bool:
    return bool(table.entry[entry, t.SEEN] > table.entry[rival, t.SEEN])


@inner_kernel
def _drain_window(table: EntryTable, incoming_size: int) -> int:
    """Moves the window's overflow to the main cache. Returns an entry that found no room, or 0."""
    while t.size_of(table, _WINDOW) + incoming_size > table.counter[_WINDOW_SIZE]:
        entry = t.oldest(table, _WINDOW)
        if not entry or not _main_has_room(table, entry):
            return entry
        t.move(table, entry, _PROBATION)
    return 0


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    t.move(table, entry, _WINDOW if table.entry[entry, t.QUEUE] == _WINDOW else _PROTECTED)
    while t.size_of(table, _PROTECTED) > table.counter[_PROTECTED_SIZE]:
        t.move(table, t.oldest(table, _PROTECTED), _PROBATION)


@inner_kernel
def _miss(table: EntryTable, entry: int) -> bool:
    """An item too large for the window must win its place in the main cache at once."""
    size = t.size_of(table, entry)
    if size <= table.counter[_WINDOW_SIZE] or table.counter[t.USED] + size <= table.counter[t.ROOM]:
        return True
    return _more_requested(table, entry, _main_victim(table))


@inner_kernel
def _victim(table: EntryTable, incoming: int) -> int:
    size = t.size_of(table, incoming)
    candidate = _drain_window(table, size if size <= table.counter[_WINDOW_SIZE] else 0)
    rival = _main_victim(table)
    if candidate and not (rival and _more_requested(table, candidate, rival)):
        return candidate
    return rival or t.oldest(table, _WINDOW)


@inner_kernel
def _insert(table: EntryTable, entry: int) -> None:
    size = t.size_of(table, entry)
    if size > table.counter[_WINDOW_SIZE]:
        t.join(table, entry, _PROBATION)
    else:
        _drain_window(table, size)
        t.join(table, entry, _WINDOW)


class WTinyLfu(CompiledCache):
    """Tries what it misses in a small window, and keeps those requested more than a victim was.

    The window is an LRU cache of a hundredth of the capacity. The rest is a segmented LRU cache,
    four fifths of it for items that were hit there.
    """

    source = "Einziger et al. 2017"
    algorithm = algorithm("w_tinylfu", hit=_hit, miss=_miss, victim=_victim, insert=_insert)

    def configure(self, counter: Ints) -> None:
        counter[t.ADMISSION] = counter[t.ADMISSION] or COUNT_ONLY
        counter[_WINDOW_SIZE] = counter[t.ROOM] // 100
        counter[_MAIN_SIZE] = counter[t.ROOM] - counter[t.CAPACITY] // 100
        counter[_PROTECTED_SIZE] = counter[_MAIN_SIZE] // 5 * 4
