"""Computes every score, from the requests and the caches' events. No policy scores itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from edgeflock.emulation.bill import transfers
from edgeflock.emulation.replay import NOWHERE, ORIGIN, Replay, replay
from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints
from edgeflock.model.demand import Requests
from edgeflock.model.events import Events
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.routes import routes_of
from edgeflock.model.scoring.scores import SCORINGS, SlotObservations
from edgeflock.model.scoring.service import Outcome, transfer_cost
from edgeflock.model.world import World

COSTS_OF_DECIDING = ("messages", "message_bytes", "message_hops", "decide_seconds")
# Sums that users see only as ratios.
_WORKINGS = ("bytes", "hit_bytes", "latency")


@dataclass(frozen=True)
class CacheActivity:
    """What a per-request cache did while a slot's requests passed."""

    cooperate: bool
    events: Events = field(default_factory=lambda: Events.joined([]))
    via: Ints = field(default_factory=ints)
    """The site that each row was forwarded to, or -1. Empty if none was."""


@dataclass(frozen=True)
class SlotScore:
    sums: dict[str, float]
    """Measures that add up over slots. `measures` makes ratios and the score from them."""
    earned: Floats
    """An `Outcome` in a row for each site."""
    held: Placement
    """What the sites that are up hold at the slot's end."""
    replay: Replay


def score_slot(
    faults: ActiveFaults,
    requests: Requests,
    before: Placement,
    opening: Placement,
    activity: CacheActivity | None = None,
) -> SlotScore:
    """Scores a slot in which the caches went from `before` to `opening`, and then served.

    A slot policy has no `activity`. Raises `ImpossibleEvent` for a cache that breaks a rule.
    """
    world, did = faults.world, activity or CacheActivity(cooperate=True)
    played = replay(world, requests, before, opening, did.events, did.via, did.cooperate)
    served, homes = played.served, world.homes()
    held = played.stored
    if faults.down.any():
        held = held.where(~faults.down[held.site])
    distance, detours, forwarded = _distances(world, requests, played, did.via)
    by_site = _add_up(
        (requests.zone, requests.item, requests.count),
        (distance, served.direct),
        homes,
        world.items.latency_limit,
        world.items.size,
        world.sites,
    )
    count, hits, benefit, far, all_bytes, hit_bytes, local_bytes = by_site.sum(axis=0).tolist()
    everything, fills = transfers(world, requests, played)
    # The papers price a new copy from those of the slot before, even one that is gone by then.
    cost = fills.price(world) if activity else transfer_cost(world, before, opening)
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
    seen = SlotObservations(world, held, requests, distance)
    sums |= SCORINGS[world.objective.name].parts(seen)
    return SlotScore(sums, floats(by_site[:-1, : len(Outcome._fields)]), held, played)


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
    world: World, requests: Requests, played: Replay, via: Ints
) -> tuple[Floats, float, int]:
    """How far each hit was served from, the latency of misses' detours, and the forwards."""
    served = played.served
    if not len(via):
        return served.distance, 0.0, 0
    home = world.homes()[requests.zone]
    rows = np.flatnonzero((via != NOWHERE) & (via != home))
    forwarded = int(requests.count[rows].sum())
    rows = rows[np.isinf(served.distance[rows])]
    latency = routes_of(world.network).latency.between(home[rows], via[rows])
    hit = served.source[rows] != ORIGIN
    distance = served.distance.copy()
    distance[rows[hit]] = latency[hit]
    return distance, float((requests.count[rows[~hit]] * latency[~hit]).sum()), forwarded


@kernel
def _add_up(
    requests: tuple[Ints, Ints, Ints],
    served: tuple[Floats, Bools],
    home: Ints,
    limit: Floats,
    size: Floats,
    sites: int,
) -> Floats:
    """Each site's `Outcome`, and its bytes: all, of hits, and from a covering site.

    The last row is for requests that reach no site.
    """
    (zone, item, count), (distance, direct) = requests, served
    sums = np.zeros((sites + 1, 7))
    for k in range(len(item)):
        site, volume = home[zone[k]], count[k] * size[item[k]]
        sums[site, 0] += count[k]
        sums[site, 4] += volume
        if distance[k] < np.inf:
            sums[site, 1] += count[k]
            sums[site, 2] += count[k] * max(limit[item[k]] - distance[k], 0.0)
            sums[site, 3] += count[k] * distance[k]
            sums[site, 5] += volume
            sums[site, 6] += volume * direct[k]
    return sums
