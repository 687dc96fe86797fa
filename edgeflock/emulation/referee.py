"""Scores a policy from the requests and what the sites really held. No policy scores itself."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edgeflock.model.arrays import Floats, Ints, floats
from edgeflock.model.demand import Requests
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.scores import SCORINGS, SlotObservations
from edgeflock.model.scoring.service import Outcome, Replay, Service, distance_to, fill
from edgeflock.model.world import World

COSTS_OF_DECIDING = ("messages", "message_bytes", "message_hops", "decide_seconds")
# Sums that users see only as ratios.
_WORKINGS = ("bytes", "hit_bytes", "latency")


@dataclass(frozen=True)
class SlotScore:
    sums: dict[str, float]
    """Measures that add up over slots. `measures` makes ratios and the score from them."""
    earned: Floats
    """An `Outcome` in a row for each site."""


def judge_placement(
    world: World, service: Service, before: Placement, held: Placement
) -> SlotScore:
    added = held - before
    fills = fill(world, added.site, added.item, before)
    fetched = world.items.size[fills.item[fills.from_origin]].sum()
    return _verdict(SlotObservations(world, held, service, fills), fetched)


def judge_replay(
    world: World, requests: Requests, replay: Replay, before: Placement, held: Placement
) -> SlotScore:
    """Scores a per-request cache from its events. `replay` has a row for each of `requests`."""
    zone, item = requests.zone, requests.item
    others = requests.count - np.clip(replay.local, 0, requests.count)
    away = others > 0
    distance = np.array([0, np.inf]).take(away)
    asked = np.flatnonzero(away & (replay.peer >= 0))
    distance[asked] = distance_to(world, zone[asked], item[asked], replay.peer[asked], before)
    service = Service(zone, item, floats(requests.count), distance)
    # A row that was served partly here and partly elsewhere becomes two.
    if len(split := np.flatnonzero(away & (others < requests.count))):
        count = np.append(service.count, requests.count[split] - others[split])
        count[split] = others[split]
        zones, items = np.append(zone, zone[split]), np.append(item, item[split])
        service = Service(zones, items, count, np.append(distance, np.zeros(len(split))))

    filled = np.flatnonzero(replay.fills > 0)
    times = replay.fills[filled]
    each = filled if times.sum() == len(filled) else np.repeat(filled, times)
    fills = fill(world, world.homes()[zone[each]], item[each], before)
    # The origin sends a miss once, whether or not the site keeps it.
    beyond = np.bincount(each, fills.from_origin, len(requests)) - others * np.isinf(distance)
    unasked = np.flatnonzero(beyond > 0)
    fetched = (beyond[unasked] * world.items.size[item[unasked]]).sum()
    return _verdict(SlotObservations(world, held, service, fills), fetched)


def measures(world: World, sums: Mapping[str, float]) -> dict[str, float]:
    """What users see of a slot or a run, from its sums."""
    requests = sums["requests"]
    shown = {
        "score": SCORINGS[world.objective.name].score(sums),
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


def _verdict(facts: SlotObservations, fetched: float) -> SlotScore:
    world, service, fills = facts.world, facts.service, facts.fills
    by_site = _add_up(
        service.zone,
        service.item,
        service.count,
        service.distance,
        world.homes(),
        world.items.latency_limit,
        world.items.size,
        world.sites,
    )
    requests, hit_count, benefit, distance, all_bytes, hit_bytes = by_site.sum(axis=0).tolist()
    cost = float(fills.cost.sum())
    sums = {
        "revenue": world.objective.gamma * benefit - cost,
        "benefit": benefit,
        "cost": cost,
        "requests": requests,
        "hits": hit_count,
        "bytes": all_bytes,
        "hit_bytes": hit_bytes,
        "origin_bytes": all_bytes - hit_bytes + float(fetched),
        "latency": distance + (requests - hit_count) * world.objective.cloud_latency,
    }
    earned = floats(by_site[:-1, : len(Outcome._fields)])
    return SlotScore(sums | SCORINGS[world.objective.name].parts(facts), earned)


@kernel
def _add_up(
    zone: Ints,
    item: Ints,
    count: Floats,
    distance: Floats,
    home: Ints,
    limit: Floats,
    size: Floats,
    sites: int,
) -> Floats:
    """Each site's `Outcome`, bytes and hit bytes. The last row is for requests that reach none."""
    sums = np.zeros((sites + 1, 6))
    for k in range(len(item)):
        site = home[zone[k]]
        sums[site, 0] += count[k]
        sums[site, 4] += count[k] * size[item[k]]
        if distance[k] < np.inf:
            sums[site, 1] += count[k]
            sums[site, 2] += count[k] * max(limit[item[k]] - distance[k], 0.0)
            sums[site, 3] += count[k] * distance[k]
            sums[site, 5] += count[k] * size[item[k]]
    return sums
