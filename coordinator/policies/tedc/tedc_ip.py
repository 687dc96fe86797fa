"""TEDC-IP: the lexicographic program of section IV-A."""

from dataclasses import dataclass

from edgeflock.coordinator.exact.policy import SlotOptimum
from edgeflock.coordinator.exact.program import Program
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import Floats


@dataclass
class TedcIp(SlotOptimum):
    """Most requests served within their item's limit, then least latency, then least storage.

    As printed, (7) is least when nothing is cached, so the hits (16) come before it.
    """

    source = "Zou et al."

    def aims(self, view: View, program: Program) -> list[Floats]:
        # With the hits settled, this is (7) less a constant. No term of it gains by a miss, which
        # spares the program most of its constraints.
        farthest = view.world.items.widest_limit
        return [-program.hits, program.distance - farthest * program.hits, program.storage]
