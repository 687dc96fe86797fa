"""The objectives: each turns what happened in a slot into parts, and parts into a score.

An objective is a `Scoring` of two functions. `parts` measures one slot, in quantities that can be
added over slots. `score` makes one figure of such sums, together with the measures that the referee
takes under every objective, such as `bill` and `revenue`. The same function thus scores a slot and
a run, and a mean such as the delay is taken over all requests, not over the slots' means.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgeflock.model.arrays import SLACK, Bools, Floats, floats
from edgeflock.model.demand import Requests
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.delay import delay_saved, miss_delay
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.scoring.service import ServedRequests
from edgeflock.model.world import World


@dataclass(frozen=True)
class SlotObservations:
    """What the referee saw of one policy in one slot."""

    world: World
    held: Placement
    requests: Requests
    distance: Floats
    """How far each row of `requests` was served from: infinite for the origin."""

    @cached_property
    def service(self) -> ServedRequests:
        """As the papers count it: what was served from beyond the latency limit is a miss."""
        item = self.requests.item
        within = self.distance <= self.world.items.latency_limit[item]
        distance = np.where(within, self.distance, np.inf)
        return ServedRequests(self.requests.zone, item, floats(self.requests.count), distance)


@dataclass(frozen=True)
class Scoring:
    parts: Callable[[SlotObservations], dict[str, float]]
    """The objective's own measures of a slot. They add up over slots."""
    score: Callable[[Mapping[str, float], Objective], float]
    """The score of a slot or a run, from the sums of its parts and of the common measures."""
    higher_is_better: bool


def _system_cost(seen: SlotObservations) -> dict[str, float]:
    """Equations (5), (11) and (13) of Xia et al. 2020. Migration (9) is the common `cost`."""
    prices, service = seen.world.objective, seen.service
    return {
        "storage_cost": prices.storage_cost * _storage(seen) / prices.size_unit,
        "miss_cost": prices.miss_cost * float(service.count[~service.hit].sum()),
        "latency_excess": service.hit_distance / (service.hits or 1) - prices.latency_bound,
    }


def _replicas(seen: SlotObservations) -> dict[str, float]:
    """Equations (3) and (10) of Xia et al. 2019, whose limit is strict."""
    service = seen.service
    served = service.distance < seen.world.items.latency_limit[service.item]
    reachable = _reachable(seen.world, service)
    return {
        "replicas": float(len(seen.held)),
        "unserved": float(service.count[reachable & ~served].sum()),
        "unreachable": float(service.count[~reachable & ~served].sum()),
    }


def _latency_cost(seen: SlotObservations) -> dict[str, float]:
    """Equations (7) and (8) of Zou et al., which rank below the hits (16)."""
    return {
        "hit_distance": seen.service.hit_distance,
        "storage": _storage(seen),
        "hits_within_limit": seen.service.hits,
    }


def _delay(seen: SlotObservations) -> dict[str, float]:
    world, service = seen.world, seen.service
    saved = delay_saved(world.items, world.objective, service.item) * service.hit
    seconds = miss_delay(world.items, world.objective, service.item) - saved
    return {"delay": float(service.count @ seconds)}


def _storage(seen: SlotObservations) -> float:
    return float(seen.world.items.size[seen.held.item].sum())


def _reachable(world: World, service: ServedRequests) -> Bools:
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


def _traffic_score(sums: Mapping[str, float], prices: Objective) -> float:
    """The bill, and what waiting and messages cost. Only a timed run has response times."""
    waiting = prices.latency_price * sums["latency"]
    waiting += prices.response_price * sums.get("response_seconds", 0)
    return sums["bill"] + waiting + _message_cost(sums, prices)


def _message_cost(sums: Mapping[str, float], prices: Objective) -> float:
    return prices.message_price * sums.get("message_bytes", 0) / prices.size_unit


IN_MONEY = ("traffic", "revenue", "system-cost")
"""The objectives whose scores are sums of money, and so count the price of messages."""
SCORINGS = {
    "traffic": Scoring(lambda _: {}, _traffic_score, higher_is_better=False),
    "revenue": Scoring(
        lambda _: {},
        lambda sums, prices: sums["revenue"] - _message_cost(sums, prices),
        higher_is_better=True,
    ),
    "system-cost": Scoring(
        _system_cost,
        lambda sums, prices: (
            sums["storage_cost"] + sums["cost"] + sums["miss_cost"] + _message_cost(sums, prices)
        ),
        higher_is_better=False,
    ),
    # One more replica would serve a request that was left out, so holding nothing does not win.
    "replicas": Scoring(
        _replicas, lambda sums, _: sums["replicas"] + sums["unserved"], higher_is_better=False
    ),
    "latency-cost": Scoring(
        _latency_cost, lambda sums, _: sums["hits_within_limit"], higher_is_better=True
    ),
    "delay": Scoring(
        _delay, lambda sums, _: sums["delay"] / (sums["requests"] or 1), higher_is_better=False
    ),
}
