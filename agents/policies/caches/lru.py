"""The policy `lru`."""

from dataclasses import dataclass

import numpy as np

from edgeflock.agents.policies.caches.base import EvictingCache, Trace
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import kernel


@dataclass
class Lru(EvictingCache):
    """Caches what it misses, and evicts the item that was used longest ago."""

    source = "Classic"

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        held = evict_oldest(trace, True)
        return held, held


@kernel
def evict_oldest(trace: Trace, hits_renew: bool) -> Ints:
    """Gives what is held, oldest first. An entry of `queue` counts if `place` points back at it."""
    queue = np.empty(len(trace.queue) + len(trace.item), np.int64)
    place = np.full(len(trace.size), -1)
    oldest = end = used = 0
    for item in trace.queue:
        queue[end], place[item] = item, end
        end += 1
        used += trace.size[item]

    for row, item in enumerate(trace.item):
        if place[item] < 0:
            trace.filled[row] = True
            used += trace.size[item]
            while used > trace.capacity:
                victim = queue[oldest]
                if place[victim] == oldest:
                    place[victim] = -1
                    used -= trace.size[victim]
                oldest += 1
        elif not hits_renew:
            continue
        queue[end], place[item] = item, end
        end += 1

    held = 0
    for entry in range(oldest, end):
        if place[queue[entry]] == entry:
            queue[held] = queue[entry]
            held += 1
    return queue[:held]
