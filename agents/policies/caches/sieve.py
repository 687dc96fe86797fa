"""The policy `sieve`."""

from dataclasses import dataclass, field

import numpy as np

from edgeflock.agents.policies.caches.base import EvictingCache, Trace
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import kernel

_HELD, _VISITED = range(2)


@dataclass
class Sieve(EvictingCache):
    """Caches what it misses, and evicts the next item that a sweeping hand finds unvisited."""

    source = "Zhang et al. 2024"
    notes_per_item = 2

    _hand: int = field(default=0, init=False, repr=False)

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        held, self._hand = _replay(trace, notes, self._hand)
        return held, held


@kernel
def _replay(trace: Trace, notes: Floats, hand: int) -> tuple[Ints, int]:
    """From old to new, the cache is `queue[:passed]` and then `queue[hand:end]`."""
    queue = np.empty(len(trace.queue) + len(trace.item), np.int64)
    passed, end, used = hand, 0, 0
    for item in trace.queue:
        queue[end] = item
        end += 1
        used += trace.size[item]

    for row, item in enumerate(trace.item):
        if notes[item, _HELD]:
            notes[item, _VISITED] = 1
            continue
        trace.filled[row] = True
        used += trace.size[item]
        while used > trace.capacity:
            victim = queue[hand]
            hand += 1
            if notes[victim, _VISITED]:
                notes[victim, _VISITED] = 0
                queue[passed] = victim
                passed += 1
            else:
                notes[victim, _HELD] = 0
                used -= trace.size[victim]
            if hand == end:
                passed, hand, end = 0, 0, passed
        notes[item, _HELD], notes[item, _VISITED] = 1, trace.count[row] > 1
        queue[end] = item
        end += 1

    for entry in range(hand, end):
        queue[passed + entry - hand] = queue[entry]
    return queue[: passed + end - hand], passed
