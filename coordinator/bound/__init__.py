"""Bounds that show how much is left to win: on revenue here, and on the bill in `bill.py`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edgeflock.coordinator.bound.lagrangian import relaxation
from edgeflock.coordinator.bound.linear import linear_program
from edgeflock.model.demand import Demand, Workload
from edgeflock.model.faults import Fault, active_faults
from edgeflock.model.world import World

__all__ = ["Bound", "upper_bound"]


class Bound(NamedTuple):
    """An upper bound on revenue, and the method that gave it."""

    revenue: float
    method: str


def upper_bound(
    world: World, workload: Workload, faults: Sequence[Fault] = (), warmup: int = 0
) -> Bound:
    """What no sequence of placements can beat, even one chosen with every request known.

    Requests are served by the network as `faults` leave it. Transfers are priced on the whole
    network, where they are never dearer. A per-request cache changes within a slot, and so can
    earn more than this. The first `warmup` slots are left out, and caches then start full.
    """

    def slots() -> Iterator[tuple[World, Demand]]:
        state = active_faults(world)
        for slot in range(warmup, workload.slots):
            state, asked = state.at(slot, faults, world), workload.requests(slot)
            yield state.world, Demand.of(asked.zone, asked.item, asked.count)

    if not warmup and (revenue := linear_program(world, slots(), counting=True)) is not None:
        return Bound(revenue, "LP over all slots")
    revenue = relaxation(world, slots(), workload.slots - warmup, preloaded=warmup > 0)
    return Bound(revenue, "Lagrangian relaxation")
