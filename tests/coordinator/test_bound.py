"""The bound against brute force over all slots, and its two methods against each other."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.coordinator.bound import lagrangian, linear, upper_bound
from edgeflock.coordinator.bound.lagrangian import relaxation
from edgeflock.coordinator.bound.linear import linear_program
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.faults import Fault, active_faults
from edgeflock.model.world import World
from support import slow
from support.worlds import Listed, make_world, random_demand, random_workload, random_world

seeds = st.integers(0, 10**6)
prices = st.sampled_from(
    [{}, {"link_cost": 0}, {"cloud_cost": 0}, {"cloud_cost": 0.06}, {"size_unit": 0.5}]
)


def best_of_all(slots):
    """The most revenue of any sequence of placements, each slot on its own network."""
    every = [frozenset(held) for held in slow.every_placement(slots[0][0])]
    best = {frozenset(): 0.0}
    for world, demand in slots:
        best = {
            after: world.objective.gamma * slow.benefit(world, demand, after)
            + max(earned - slow.cost(world, before, after) for before, earned in best.items())
            for after in every
        }
    return max(best.values())


def drawn(world, seed, slots):
    return [(world, random_demand(world, seed + slot)) for slot in range(slots)]


def asking(*slots):
    """Each slot is rows of zone, item and count."""
    tables = [ints(rows).reshape(-1, 3).T for rows in slots]
    return Listed(Requests(zone, zone, item, count) for zone, item, count in tables)


@given(seeds, prices)
def test_no_sequence_of_placements_beats_either_method(seed, prices):
    world = random_world(seed, sites=3, items=2, **prices)
    slots = drawn(world, seed, 3)
    best, by_lp = best_of_all(slots), linear_program(world, slots)
    assert best - 1e-9 <= linear_program(world, slots, counting=True) <= by_lp + 1e-9
    assert by_lp <= relaxation(world, slots, 3) + 1e-7


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), st.integers(1, 12), seeds)
def test_counting_rules_out_no_set_that_fits(sizes, capacity, seed):
    world = make_world([capacity], [], [[0]], sizes, cloud_cost=0)
    slots = drawn(world, seed, 1)
    assert best_of_all(slots) <= linear_program(world, slots, counting=True) + 1e-9


def test_a_site_with_room_for_one_item_earns_by_one():
    world = make_world([4], [], [[0]], [3, 3], cloud_cost=0)
    workload = asking([(0, 0, 30), (0, 1, 30)])
    assert upper_bound(world, workload).revenue == pytest.approx(0.24)
    fractions = linear_program(world, [(world, Demand.of([0, 0], [0, 1], [30, 30]))])
    assert fractions == pytest.approx(0.24 * 4 / 3)


@settings(max_examples=15)
@given(seeds, prices)
def test_the_relaxation_comes_near_the_lp(seed, prices):
    world = random_world(seed, sites=8, items=10, zones=16, most=8, **prices)
    slots = drawn(world, seed, 5)
    by_lp = linear_program(world, slots)
    assert by_lp - 1e-7 <= relaxation(world, slots, 5) <= by_lp * 1.03


@pytest.mark.parametrize("most", [1, 700])
def test_windows_loosen_the_relaxation_and_keep_it_valid(monkeypatch, most):
    world = random_world(5, sites=8, items=10, zones=16, most=8)
    slots = drawn(world, 5, 6)
    whole = relaxation(world, slots, 6)
    monkeypatch.setattr(lagrangian, "MOST_PRICES", most)
    assert linear_program(world, slots) <= whole < relaxation(world, slots, 6)


@pytest.fixture(params=["LP over all slots", "Lagrangian relaxation"])
def method(request, monkeypatch):
    if request.param.startswith("Lagrangian"):
        monkeypatch.setattr(linear, "MOST_TERMS", -1)
    return request.param


def test_an_item_staged_at_a_site_without_users_is_counted(method):
    # One fetch to the hub and three transfers are cheaper than three fetches.
    star = [(0, 1, 9, 1), (0, 2, 9, 1), (0, 3, 9, 1)]
    world = make_world([1] * 4, star, [[1], [2], [3]], [1], link_cost=0.001)
    bound = upper_bound(world, asking([], [(zone, 0, 10) for zone in range(3)]))
    best = 3 * 0.08 - 0.016 - 2 * 0.002
    assert bound.method == method
    assert best - 1e-9 <= bound.revenue <= best * 1.06
    assert bound.revenue > 3 * (0.08 - 0.016)


def test_one_site_is_bounded_exactly(method):
    world = make_world([1], [], [[0]], [1, 1, 2])
    workload = asking([(0, 0, 10), (0, 2, 99)], [(0, 0, 10), (0, 1, 11)], [(0, 0, 10)])
    assert upper_bound(world, workload).revenue == pytest.approx(0.24 - 0.016, rel=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_under_faults(method, seed):
    world = random_world(seed, sites=3, items=2, connected=True)
    world = world.with_capacity(np.full(3, 3.0))
    workload = random_workload(world, seed, slots=3)
    faults = [Fault("site-down", 1, 2, (0,), keep_cache=True), Fault("partition", 2, 3, (1,))]
    worlds = [world, *(active_faults(world, (fault,)).world for fault in faults)]
    demands = [Demand.of(asked.zone, asked.item, asked.count) for asked in workload.listed]
    bound = upper_bound(world, workload, faults).revenue
    assert best_of_all(list(zip(worlds, demands, strict=True))) <= bound + 1e-9


def test_requests_that_a_fault_cuts_off_earn_nothing(method):
    world = make_world([0, 1], [(0, 1)], [[0]], [1])
    workload = asking(*[[(0, 0, 50)]] * 3)
    bound = upper_bound(world, workload, [Fault("link-down", 1, 2, links=(0,))])
    assert bound.revenue == pytest.approx(2 * 0.2 - 0.016, rel=0.005)


def test_sizes_in_bytes_give_the_same_bound(method):
    world = random_world(3, sites=6, items=5, zones=9)
    workload, unit = random_workload(world, 3), 2.0**33
    large = World.of(
        replace(world.network, capacity=world.network.capacity * unit),
        world.cover,
        replace(world.items, size=world.items.size * unit),
        replace(world.objective, size_unit=unit),
    )
    plain = upper_bound(world, workload).revenue
    assert upper_bound(large, workload).revenue == pytest.approx(plain, rel=0.005)


@pytest.mark.parametrize(
    ("capacity", "cover", "slots"),
    [(1, [0], []), (1, [0], [[]]), (0, [0], [[(0, 0, 9)]]), (1, [], [[(0, 0, 9)]])],
)
def test_nothing_to_earn(method, capacity, cover, slots):
    world = make_world([capacity], [], [cover], [1])
    assert upper_bound(world, asking(*slots)).revenue == pytest.approx(0, abs=1e-9)


def test_a_program_that_runs_out_of_pivots_falls_back(monkeypatch):
    world = random_world(3, sites=8, items=10, zones=16, most=8)
    monkeypatch.setattr(linear, "MOST_PIVOTS", 1)
    assert upper_bound(world, random_workload(world, 3)).method == "Lagrangian relaxation"


def test_after_a_warm_up_the_caches_are_full_for_nothing():
    world = make_world([1], [], [[0]], [1])
    # Fetching the item costs twice what the one scored request earns.
    workload = asking([(0, 0, 1)], [(0, 0, 1)])
    assert upper_bound(world, workload).revenue == pytest.approx(0, abs=1e-9)
    assert upper_bound(world, workload, warmup=1).revenue == pytest.approx(0.008)
