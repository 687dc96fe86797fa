from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.emulation.referee import measures, score_slot
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import active_faults
from edgeflock.model.placement import Placement
from support import slow
from support.optima import measure, random_view, view_of
from support.worlds import make_world, random_placement

seeds = st.integers(0, 10**6)


def scored(view, held):
    demand = view.demand
    requests = Requests(demand.zone, demand.zone, demand.item, ints(demand.count))
    return measures(
        view.world, score_slot(active_faults(view.world), requests, view.held, held).sums
    )


def case(seed, name, **prices):
    view = random_view(seed, name=name, **prices)
    # The referee scores requests, which are whole.
    view = replace(view, demand=replace(view.demand, count=np.ceil(view.demand.count)))
    held = random_placement(view.world, seed + 1)
    return view, slow.pairs(held), scored(view, held)


def entries(demand):
    return zip(demand.zone, demand.item, demand.count, strict=True)


@given(seeds)
def test_system_cost(seed):
    view, held, got = case(seed, "system-cost", size_unit=2)
    plain = measure(view, held)
    assert got["score"] == pytest.approx(plain.system_cost(view.world.objective))
    assert got["latency_excess"] == pytest.approx(plain.mean - 0.8)


@given(seeds)
def test_replicas(seed):
    view, held, got = case(seed, "replicas")
    world, unserved, unreachable = view.world, 0, 0
    for zone, item, count in entries(view.demand):
        size, limit = world.items.size[item], world.items.latency_limit[item]
        anywhere = {(s, item) for s, room in enumerate(world.network.capacity) if size <= room}
        if slow.distance(world, zone, item, anywhere) >= limit:
            unreachable += count
        elif slow.distance(world, zone, item, held) >= limit:
            unserved += count
    parts = [got[part] for part in ("score", "replicas", "unserved", "unreachable")]
    assert parts == pytest.approx([len(held) + unserved, len(held), unserved, unreachable])


@given(seeds)
def test_latency_cost(seed):
    view, held, got = case(seed, "latency-cost")
    plain = measure(view, held)
    parts = [got[part] for part in ("score", "hit_distance", "storage")]
    assert parts == pytest.approx([plain.hits, plain.distance, plain.storage])


def test_delay_counts_a_neighbours_copy_as_a_hit_and_an_uncovered_user_as_a_miss():
    world = make_world([0, 10], [(0, 1)], [[0], []], [10], name="delay")
    got = scored(view_of(world, [[3], [1]]), Placement.of([1], [0]))
    assert got["delay"] == pytest.approx(4 * 16 + 0.16)
    assert got["score"] == pytest.approx(16.04)
