"""The policy `fifo`."""

from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm


class Fifo(CompiledCache):
    """Caches what it misses, and evicts the item that came in first."""

    source = "Classic"
    algorithm = algorithm("fifo")
