"""The policy `fifo`."""

from dataclasses import dataclass

from edgeflock.agents.policies.caches.base import EvictingCache, Trace
from edgeflock.agents.policies.caches.lru import evict_oldest
from edgeflock.model.arrays import Floats, Ints


@dataclass
class Fifo(EvictingCache):
    """Caches what it misses, and evicts the item that came in first."""

    source = "Classic"

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        held = evict_oldest(trace, False)
        return held, held
