"""The planner against brute force, and its bookkeeping against the objective worked out slowly."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.coordinator.bound import upper_bound
from edgeflock.coordinator.policies.planner import Planner, regions, search
from edgeflock.coordinator.policies.planner.candidates import candidates_in
from edgeflock.coordinator.policies.st_medc import StMedc
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import SLACK, ints
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import revenue
from support import slow
from support.runs import play
from support.worlds import (
    make_world,
    random_demand,
    random_placement,
    random_workload,
    random_world,
)

seeds = st.integers(0, 10**6)
NOTHING = Placement.of()


def drawn(seed, **shape):
    world = random_world(seed, **shape)
    return View(world, random_demand(world, seed), random_placement(world, seed))


def earned(view, policy):
    """A policy's revenue in the one slot of `view`."""
    placed = policy.place(deepcopy(view))
    world = view.world
    assert (placed.used(world.items.size, world.sites) <= world.network.capacity + SLACK).all()
    return revenue(world, view.demand, view.held, placed)


def test_it_finds_the_best_placement_of_nearly_every_small_slot():
    shares = []
    for seed in range(40):
        view = drawn(seed)
        before = slow.pairs(view.held)
        every = slow.every_placement(view.world)
        if best := max(slow.revenue(view.world, view.demand, before, after) for after in every):
            shares.append(earned(view, Planner(horizon=1)) / best)
    assert max(shares) <= 1 + 1e-9
    assert np.mean(np.isclose(shares, 1)) >= 0.9
    assert np.mean(shares) >= 0.995


@given(seeds, st.sampled_from([1, 30, 10**6]), st.sampled_from([1e-6, 300]))
def test_it_never_earns_less_than_standing_still(seed, load, work):
    view = drawn(seed, sites=10, items=8, zones=14, most=7)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regions, "MOST_LOAD", load)
        moved = earned(view, Planner(horizon=1, work=work))
    assert moved >= revenue(view.world, view.demand, view.held, view.held) - 1e-9


@given(seeds, st.lists(st.integers(0, 999), max_size=12))
def test_each_margin_is_what_the_candidate_really_adds(seed, flips):
    view = drawn(seed, sites=6, zones=8, latency_limit=3)
    world, demand, before = view.world, view.demand, slow.pairs(view.held)
    region = np.arange(world.sites) < 4
    plan = random_placement(world, seed + 1)
    candidates = candidates_in(world, region, demand, view.held, plan)
    pairs = list(zip(candidates.site.tolist(), candidates.item.tolist(), strict=True))
    state = search.State.empty(candidates)
    search.flip_all(candidates, state, ints([flip % len(pairs) for flip in flips if pairs]))
    held = {pair for pair, taken in zip(pairs, state.taken, strict=True) if taken}
    held |= slow.pairs(plan.where(~region[plan.site]))
    for pair, margin in zip(pairs, state.margin, strict=True):
        with_it, without = (
            slow.revenue(world, demand, before, after) for after in (held | {pair}, held - {pair})
        )
        assert margin == pytest.approx(with_it - without, abs=1e-8)


def test_annealing_beats_knapsacks_alone_and_the_greedy():
    world = random_world(2, sites=30, items=40, zones=60, most=10, cloud_cost=0)
    view = View(world, random_demand(world, 2), NOTHING)
    rivals = (Planner(sweeps=0), Planner(work=1e-6), StMedc())
    assert earned(view, Planner()) > 1.003 * max(earned(view, rival) for rival in rivals)


def test_regions_cover_each_site_once_and_come_near_the_whole_search(monkeypatch):
    view = drawn(2, sites=30, items=40, zones=60, most=10, cloud_cost=0)
    whole = earned(view, Planner(horizon=1))
    monkeypatch.setattr(regions, "MOST_LOAD", 2_000)
    marks, shares = zip(*regions.regions_of(view.world, view.demand, view.random), strict=True)
    assert len(marks) > 3
    assert (np.sum(marks, axis=0) == 1).all()
    assert sum(shares) == pytest.approx(1)
    for _ in range(3):
        view = replace(view, held=Planner(horizon=1).place(view))
    assert revenue(view.world, view.demand, view.held, view.held) >= 0.97 * whole


def test_two_sites_swap_items_that_neither_would_give_up_alone():
    world = make_world([1, 1], [(0, 1, 0.5, 1)], [[0], [1]], [1, 1], cloud_cost=0)
    demand = Demand.of([0, 1, 0, 1], [0, 0, 1, 1], [10, 6, 6, 10])
    view = View(world, demand, Placement.of([0, 1], [1, 0]))
    assert Planner(sweeps=0).place(view) == view.held
    assert Planner().place(view) == Placement.of([0, 1], [0, 1])


def test_a_transfer_is_weighed_against_several_slots():
    view = View(make_world([1], [], [[0]], [1]), Demand.of([0], [0], [1]), NOTHING)
    for planner, held in (Planner(horizon=1), [0, 0, 0]), (Planner(), [0, 1, 1]):
        # One request is too little to go by.
        assert [len(planner.place(view)) for _ in held] == held


def test_ties_move_nothing_and_spare_room_keeps_what_is_held():
    world = make_world([2, 2], [], [[0, 1]], [1, 1, 1], cloud_cost=0)
    view = View(world, Demand.of([0], [0], [5]), Placement.of([1, 1], [0, 2]))
    assert Planner().place(view) == view.held


def test_a_site_without_capacity_is_given_nothing():
    world = make_world([0, 0.3], [(0, 1)], [[0]], [0.1, 0.2])
    view = View(world, Demand.of([0, 0], [0, 1], [9, 9]), Placement.of([0], [0]))
    assert Planner().place(view) == Placement.of([1, 1], [0, 1])


def test_no_demand_changes_nothing():
    view = drawn(3)
    assert Planner().place(View(view.world, Demand.of(), view.held)) == view.held


@settings(max_examples=8)
@given(seeds)
def test_runs_repeat_and_stay_under_the_bound(seed):
    world = random_world(seed, sites=6, items=6, zones=8)
    workload = random_workload(world, seed)
    first, again = (play(world, workload, {"it": Planner()})["it"] for _ in range(2))
    assert [turn.held for turn in first] == [turn.held for turn in again]
    total = sum(turn.measures["revenue"] for turn in first)
    assert total <= upper_bound(world, workload).revenue + 1e-9


@pytest.mark.parametrize(
    "bad", [{"sweeps": -1}, {"work": 0}, {"work": float("nan")}, {"horizon": 0.5}]
)
def test_bad_parameters_are_refused(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} is .* Give"):
        Planner(**bad)
