"""Computes every score, from the requests and the caches' events. No policy scores itself.

A slot is scored in three passes. `replay` finds where each request and each fill got its bytes.
In a timed run the clock then corrects those sources. `score_replay` at last prices the transfers,
and adds up hits, latency and the objective's own parts. It gives sums, which add up over slots;
`measures` turns sums into the ratios and the score that users see.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edgeflock.emulation.bill import transfers
from edgeflock.emulation.replay import Asked, CacheActivity, Replay, replay
from edgeflock.model.arrays import Bools, Floats, Ints, floats
from edgeflock.model.demand import Requests
from edgeflock.model.events import NOWHERE, ORIGIN
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.routes import routes_of
from edgeflock.model.scoring.scores import SCORINGS, SlotObservations
from edgeflock.model.scoring.service import Outcome, transfer_cost
from edgeflock.model.world import World

COSTS_OF_DECIDING = ("messages", "message_bytes", "message_hops", "decide_seconds")
# Sums that users see only as ratios.
_WORKINGS = ("bytes", "hit_bytes", "latency", "response_seconds")
# The columns of `_add_up`. The first four are an `Outcome`.
_REQUESTS, _HITS, _BENEFIT, _DISTANCE, _BYTES, _HIT_BYTES, _LOCAL_BYTES, _COLUMNS = range(8)


@dataclass(frozen=True)
class SlotScore:
    sums: dict[str, float]
    """Measures that add up over slots. `measures` makes ratios and the score from them."""
    earned: Floats
    """An `Outcome` in a row for each site."""
    held: Placement
    """What the sites that are up hold at the slot's end."""
    replay: Replay
    distance: Floats
    """How far each row was served from: infinite for a miss."""
    detour: Floats | float
    """For each miss, the latency to the site that it went through."""

    def latency(self, world: World) -> Floats:
        """Of each row's requests."""
        missed = world.objective.cloud_latency + self.detour
        return np.where(np.isinf(self.distance), missed, self.distance)


def score_slot(
    faults: ActiveFaults,
    requests: Requests,
    before: Placement,
    placed: Placement,
    activity: CacheActivity | None = None,
) -> SlotScore:
    """Scores an untimed slot in which the caches went from `before` to `placed`, and then served.

    A slot policy has no `activity`. Raises `ImpossibleEvent` for a cache that breaks a rule.
    """
    played = replay(faults.world, requests, before, placed, activity or CacheActivity())
    # The papers price a new copy from those of the slot before, even one that is gone by then.
    cost = None if activity else transfer_cost(faults.world, before, placed)
    return score_replay(faults, requests, played, activity, cost)


def score_replay(
    faults: ActiveFaults,
    requests: Requests,
    played: Replay,
    activity: CacheActivity | None,
    cost: float | None = None,
) -> SlotScore:
    """`cost` is that of the slot's new copies: by default, the price of its fills."""
    world, held, did = faults.world, played.stored, activity or CacheActivity()
    if faults.down.any():
        held = held.where(~faults.down[held.site])
    distance, detour, forwarded = _distances(world, requests, played, did.forward_to)
    by_site = _add_up(
        Asked.of(requests, did),
        distance,
        played.served.direct,
        world.homes(),
        world.items.latency_limit,
        world.items.size,
        world.sites,
    )
    count, hits, benefit, far, all_bytes, hit_bytes, local_bytes = by_site.sum(axis=0).tolist()
    detours = float((requests.count * detour).sum()) if forwarded else 0.0
    everything, fills = transfers(world, requests, played)
    cost = fills.price(world) if cost is None else cost
    sums = {
        "revenue": world.objective.gamma * benefit - cost,
        "benefit": benefit,
        "cost": cost,
        "requests": count,
        "hits": hits,
        "bytes": all_bytes,
        "hit_bytes": hit_bytes,
        "origin_bytes": everything.origin_bytes,
        "latency": far + detours + (count - hits) * world.objective.cloud_latency,
        "bill": everything.price(world),
        "peer_bytes": everything.peer_bytes,
        "local_bytes": local_bytes,
        "peer_served_bytes": hit_bytes - local_bytes,
        "origin_served_bytes": all_bytes - hit_bytes,
        # A slot policy's holdings stand still, so its sites need ask nobody.
        "lookups": played.lookups + forwarded if activity else 0,
    }
    sums |= SCORINGS[world.objective.name].parts(SlotObservations(world, held, requests, distance))
    earned = floats(by_site[:-1, : len(Outcome._fields)])
    return SlotScore(sums, earned, held, played, distance, detour)


def measures(world: World, sums: Mapping[str, float]) -> dict[str, float]:
    """What users see of a slot or a run, from its sums."""
    requests = sums["requests"]
    shown = {
        "score": SCORINGS[world.objective.name].score(sums, world.objective),
        "revenue": sums["revenue"],
        "benefit": sums["benefit"],
        "cost": sums["cost"],
        "requests": round(requests),
        "hits": round(sums["hits"]),
        "hit_ratio": sums["hits"] / (requests or 1),
        "byte_hit_ratio": sums["hit_bytes"] / (sums["bytes"] or 1),
        "origin_bytes": sums["origin_bytes"],
        "mean_latency": sums["latency"] / (requests or 1),
    }
    return shown | {name: value for name, value in sums.items() if name not in (*shown, *_WORKINGS)}


def _distances(
    world: World, requests: Requests, played: Replay, forward_to: Ints
) -> tuple[Floats, Floats | float, int]:
    """`SlotScore.distance` and `SlotScore.detour`, and how many requests were forwarded."""
    served = played.served
    if not len(forward_to):
        return served.distance, 0.0, 0
    site = world.homes()[requests.zone]
    rows = np.flatnonzero((forward_to != NOWHERE) & (forward_to != site))
    forwarded = int(requests.count[rows].sum())
    rows = rows[np.isinf(served.distance[rows])]
    latency = routes_of(world.network).latency.between(site[rows], forward_to[rows])
    hit = served.source[rows] != ORIGIN
    distance, detour = served.distance.copy(), np.zeros(len(requests))
    distance[rows[hit]], detour[rows[~hit]] = latency[hit], latency[~hit]
    return distance, detour, forwarded


@kernel
def _add_up(
    asked: Asked,
    distance: Floats,
    direct: Bools,
    arrival_site: Ints,
    limit: Floats,
    size: Floats,
    sites: int,
) -> Floats:
    """A row of sums for each site, and a last one for the requests that reach no site."""
    sums = np.zeros((sites + 1, _COLUMNS))
    for row, item in enumerate(asked.item):
        site, count = arrival_site[asked.zone[row]], asked.repeats[row]
        sums[site, _REQUESTS] += count
        sums[site, _BYTES] += count * size[item]
        if distance[row] < np.inf:
            sums[site, _HITS] += count
            sums[site, _BENEFIT] += count * max(limit[item] - distance[row], 0.0)
            sums[site, _DISTANCE] += count * distance[row]
            sums[site, _HIT_BYTES] += count * size[item]
            sums[site, _LOCAL_BYTES] += count * size[item] * direct[row]
    return sums
