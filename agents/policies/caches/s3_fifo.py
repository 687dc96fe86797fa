"""The policy `s3-fifo`."""

from dataclasses import dataclass

import numpy as np

from edgeflock.agents.policies.caches.base import EvictingCache, Trace
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import kernel

_QUEUE, _HITS = range(2)
_NOWHERE, _SMALL, _MAIN, _GHOST = range(4)
_HITS_TO_STAY, _MOST_HITS = 2, 3


@dataclass
class S3Fifo(EvictingCache):
    """Tries what it misses in a small queue, and keeps only items that are hit there or return.

    The main queue has nine tenths of the capacity. A ghost queue remembers as much again of the
    items that the small queue dropped.
    """

    source = "Yang et al. 2023"
    notes_per_item = 2

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        queue = _replay(trace, notes)
        return queue, queue[notes[queue, _QUEUE] != _GHOST]


@kernel
def _replay(trace: Trace, notes: Floats) -> Ints:
    """Each queue is a ring through `older` and `newer`, closed by a node past the last item."""
    items = len(trace.size)
    older, newer = np.arange(items + 4), np.arange(items + 4)
    used = np.zeros(4, np.int64)
    most = trace.capacity - trace.capacity // 10

    def join(item: int, queue: int) -> None:
        notes[item, _QUEUE] = queue
        used[queue] += trace.size[item]
        older[item], newer[item] = older[items + queue], items + queue
        newer[older[item]] = older[items + queue] = item

    def leave(item: int) -> None:
        used[int(notes[item, _QUEUE])] -= trace.size[item]
        notes[item, _QUEUE] = _NOWHERE
        newer[older[item]], older[newer[item]] = newer[item], older[item]

    for item in trace.queue:
        join(item, int(notes[item, _QUEUE]))

    for row, item in enumerate(trace.item):
        was_in = notes[item, _QUEUE]
        if was_in in (_SMALL, _MAIN):
            notes[item, _HITS] = min(notes[item, _HITS] + trace.count[row], _MOST_HITS)
            continue
        trace.filled[row] = True
        if was_in == _GHOST:
            leave(item)

        # An eviction stays with the queue that it began in, until an item has left the cache.
        source = _NOWHERE
        while used[_SMALL] + used[_MAIN] + trace.size[item] > trace.capacity:
            if newer[items + _SMALL] >= items:
                source = _MAIN
            elif source == _NOWHERE:
                source = _MAIN if used[_MAIN] > most else _SMALL
            victim = newer[items + source]
            leave(victim)
            hits = notes[victim, _HITS]
            if hits >= (_HITS_TO_STAY if source == _SMALL else 1):
                notes[victim, _HITS] = 0 if source == _SMALL else hits - 1
                join(victim, _MAIN)
                continue
            if source == _SMALL and trace.size[victim] <= most:
                join(victim, _GHOST)
                while used[_GHOST] > most:
                    leave(newer[items + _GHOST])
            source = _NOWHERE

        join(item, _MAIN if was_in == _GHOST else _SMALL)
        notes[item, _HITS] = min(trace.count[row] - 1, _MOST_HITS)

    order, length = np.empty(items, np.int64), 0
    for queue in range(_SMALL, _GHOST + 1):
        item = newer[items + queue]
        while item < items:
            order[length] = item
            length += 1
            item = newer[item]
    return order[:length]
