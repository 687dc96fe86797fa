"""The policy `gdsf`."""

from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush

import numpy as np

from edgeflock.agents.policies.caches.base import EvictingCache, Trace
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import kernel

_USES, _PRIORITY, _USED_AT = range(3)


@dataclass
class Gdsf(EvictingCache):
    """Caches what it misses, and evicts the item with fewest uses for its size, allowing for age.

    An item's priority is L + uses / size, where L is the priority of the last item evicted.
    """

    source = "Cherkasova 1998"
    notes_per_item = 3

    _floor: float = field(default=0.0, init=False, repr=False)

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        worth = 1 / np.maximum(trace.size, 1)
        held, self._floor = evict_least(trace, notes, worth, self._floor, True)
        return held, held


def evict_least(
    trace: Trace, notes: Floats, worth: Floats, floor: float, ages: bool
) -> tuple[Ints, float]:
    """Evicts by `floor` + uses × `worth`, and among equals the item used longest ago."""
    notes[trace.queue, _USED_AT] = np.arange(-len(trace.queue), 0)
    floor = _replay(trace, notes, worth, floor, ages)
    held = notes[:, _USES].nonzero()[0]
    return held[np.argsort(notes[held, _USED_AT])], floor


@kernel
def _replay(trace: Trace, notes: Floats, worth: Floats, floor: float, ages: bool) -> float:
    heap = [(notes[item, _PRIORITY], notes[item, _USED_AT], item) for item in trace.queue]
    heapify(heap)
    used = 0
    for item in trace.queue:
        used += trace.size[item]

    for row, item in enumerate(trace.item):
        if not notes[item, _USES]:
            trace.filled[row] = True
            used += trace.size[item]
            while used > trace.capacity:
                priority, used_at, victim = heappop(heap)
                # A hit only raises an item, so its entry can wait until it reaches the top.
                if used_at != notes[victim, _USED_AT]:
                    heappush(heap, (notes[victim, _PRIORITY], notes[victim, _USED_AT], victim))
                    continue
                notes[victim, _USES] = 0
                used -= trace.size[victim]
                if ages:
                    floor = priority
        notes[item, _USES] += trace.count[row]
        notes[item, _PRIORITY] = floor + notes[item, _USES] * worth[item]
        notes[item, _USED_AT] = row
        if trace.filled[row]:
            heappush(heap, (notes[item, _PRIORITY], notes[item, _USED_AT], item))
    return floor
