"""Caches on the real engine and referee, against a replay of one request at a time."""

import math
from itertools import product

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.agents.policies.caches.lru import Lru
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import Fault
from support.caches import SlowLru
from support.runs import play
from support.worlds import Listed, make_world, random_workload, random_world

MEASURES = ("hits", "benefit", "cost", "origin_bytes")


def one_by_one(world, workload, cooperate):
    network, prices, size = world.network, world.objective, world.items.size
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(world.sites))
    for *ends, latency, cost in zip(
        network.source, network.target, network.latency, network.cost, strict=True
    ):
        graph.add_edge(*ends, latency=latency, cost=cost)
    latency, cost = (nx.floyd_warshall(graph, weight) for weight in ("latency", "cost"))
    caches = [SlowLru(capacity, size) for capacity in network.capacity]
    for slot in map(workload.requests, range(workload.slots)):
        began = [set(cache.held) for cache in caches]
        sums = dict.fromkeys(MEASURES, 0)
        for zone, item in zip(*(c.repeat(slot.count) for c in (slot.zone, slot.item)), strict=True):
            cover, limit = world.cover.columns(zone), world.items.latency_limit[item]
            if not len(cover):
                sums["origin_bytes"] += size[item]
                continue
            home = cover[0]
            others = [site for site, held in enumerate(began) if item in held and site != home]
            hit = caches[home].get(item)
            heard = [site for site in others if cooperate and latency[home][site] < math.inf]
            paths = [latency[a][b] for a, b in product(cover, heard)]
            distance = 0 if hit else min(paths, default=limit + 1)
            from_origin = distance > limit
            if not from_origin:
                sums["hits"] += 1
                sums["benefit"] += limit - distance
            if not hit and item in caches[home].held:
                price = min(
                    [prices.cloud_cost, *(prices.link_cost * cost[home][o] for o in others)]
                )
                sums["cost"] += price * size[item]
                from_origin |= price == prices.cloud_cost
            sums["origin_bytes"] += from_origin * size[item]
        yield sums


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), cooperate=st.booleans())
def test_scores_equal_those_of_one_request_at_a_time(seed, cooperate):
    world = random_world(seed, sites=6, items=6, zones=8, most=6)
    world.items.latency_limit[::2] = 1
    workload = random_workload(world, seed)
    turns = play(world, workload, {"lru": Lru(cooperate)})["lru"]
    for turn, expected in zip(turns, one_by_one(world, workload, cooperate), strict=True):
        assert {name: turn.measures[name] for name in MEASURES} == pytest.approx(expected)
        assert cooperate or not turn.measures["messages"]


def second_site_asks(*faults):
    """Site 0 takes an item in. Site 1, which can hold nothing, asks for it in each later slot."""
    world = make_world([1, 0], [(0, 1)], [[0], [1]], [1])
    slots = Listed(Requests(*ints([[zone], [zone], [0], [1]])) for zone in (0, 1, 1, 1))
    turns = play(world, slots, {"lru": Lru(cooperate=True)}, faults=faults)["lru"]
    return [turn.measures["hits"] for turn in turns[1:]]


@pytest.mark.parametrize(
    ("faults", "hits"),
    [
        ((), [1, 1, 1]),
        ((Fault("message-loss", 2, 3),), [1, 0, 1]),
        ((Fault("message-delay", 2, 3, rounds=5),), [1, 1, 1]),
        ((Fault("site-down", 2, 3, sites=(0,), keep_cache=True),), [1, 0, 1]),
        ((Fault("site-down", 2, 3, sites=(0,)),), [1, 0, 0]),
    ],
)
def test_a_miss_goes_only_to_a_site_heard_from_in_this_slot(faults, hits):
    assert second_site_asks(*faults) == hits
