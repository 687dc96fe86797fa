"""The policy `lfu`."""

from dataclasses import dataclass

import numpy as np

from edgeflock.agents.policies.caches.base import EvictingCache, Trace
from edgeflock.agents.policies.caches.gdsf import evict_least
from edgeflock.model.arrays import Floats, Ints


@dataclass
class Lfu(EvictingCache):
    """Caches what it misses, and evicts the item used least often since it came in."""

    source = "Classic"
    notes_per_item = 3

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        held, _ = evict_least(trace, notes, np.ones(len(notes)), 0.0, False)
        return held, held
