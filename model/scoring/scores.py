"""The objectives: each turns what happened in a slot into parts, and parts into a score."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from edgeflock.model.arrays import SLACK, Bools
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.delay import delay_saved, miss_delay
from edgeflock.model.scoring.service import Fills, Service
from edgeflock.model.world import World


@dataclass(frozen=True)
class SlotObservations:
    """What the referee saw of one policy in one slot."""

    world: World
    held: Placement
    service: Service
    fills: Fills


@dataclass(frozen=True)
class Scoring:
    parts: Callable[[SlotObservations], dict[str, float]]
    """The objective's own measures of a slot. They add up over slots."""
    score: Callable[[Mapping[str, float]], float]
    """The score of a slot or a run, from the sums of its parts and of the common measures."""
    higher_is_better: bool


def _system_cost(facts: SlotObservations) -> dict[str, float]:
    """Equations (5), (11) and (13) of Xia et al. 2020. Migration (9) is the common `cost`."""
    prices, service = facts.world.objective, facts.service
    return {
        "storage_cost": prices.storage_cost * _storage(facts) / prices.size_unit,
        "miss_cost": prices.miss_cost * float(service.count[~service.hit].sum()),
        "latency_excess": service.hit_distance / (service.hits or 1) - prices.latency_bound,
    }


def _replicas(facts: SlotObservations) -> dict[str, float]:
    """Equations (3) and (10) of Xia et al. 2019, whose limit is strict."""
    service = facts.service
    served = service.distance < facts.world.items.latency_limit[service.item]
    reachable = _reachable(facts.world, service)
    return {
        "replicas": float(len(facts.held)),
        "unserved": float(service.count[reachable & ~served].sum()),
        "unreachable": float(service.count[~reachable & ~served].sum()),
    }


def _latency_cost(facts: SlotObservations) -> dict[str, float]:
    """Equations (7) and (8) of Zou et al., which rank below the hits (16)."""
    return {"hit_distance": facts.service.hit_distance, "storage": _storage(facts)}


def _delay(facts: SlotObservations) -> dict[str, float]:
    world, service = facts.world, facts.service
    saved = delay_saved(world.items, world.objective, service.item) * service.hit
    seconds = miss_delay(world.items, world.objective, service.item) - saved
    return {"delay": float(service.count @ seconds)}


def _storage(facts: SlotObservations) -> float:
    return float(facts.world.items.size[facts.held.item].sum())


def _reachable(world: World, service: Service) -> Bools:
    """Whether some site strictly within the limit is large enough for the item."""
    reach, limit = world.reach, world.items.latency_limit[service.item]
    needed = world.items.size[service.item] - SLACK
    reachable = np.zeros(len(limit), bool)
    # Nearest sites first, and only for those still open: the first one nearly always settles it.
    open_, entry = np.arange(len(limit)), reach.start[service.zone]
    while len(open_):
        open_ = open_[entry[open_] < reach.start[service.zone[open_] + 1]]
        open_ = open_[reach.value[entry[open_]] < limit[open_]]
        reachable[open_] = world.network.capacity[reach.column[entry[open_]]] >= needed[open_]
        open_ = open_[~reachable[open_]]
        entry[open_] += 1
    return reachable


SCORINGS = {
    "revenue": Scoring(lambda _: {}, lambda sums: sums["revenue"], higher_is_better=True),
    "system-cost": Scoring(
        _system_cost,
        lambda sums: sums["storage_cost"] + sums["cost"] + sums["miss_cost"],
        higher_is_better=False,
    ),
    # One more replica would serve a request that was left out, so holding nothing does not win.
    "replicas": Scoring(
        _replicas, lambda sums: sums["replicas"] + sums["unserved"], higher_is_better=False
    ),
    "latency-cost": Scoring(_latency_cost, lambda sums: sums["hits"], higher_is_better=True),
    "delay": Scoring(
        _delay, lambda sums: sums["delay"] / (sums["requests"] or 1), higher_is_better=False
    ),
}
