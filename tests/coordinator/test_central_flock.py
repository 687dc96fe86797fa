"""The centralized twin against `flock` itself, and against brute force."""

from dataclasses import fields
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.agents.policies.flock import Flock
from edgeflock.coordinator.policies.central_flock import CentralFlock
from edgeflock.coordinator.policy import View
from edgeflock.model.demand import Demand
from edgeflock.model.faults import Fault
from edgeflock.model.placement import Placement
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from edgeflock.study.registry import policy_from
from support import slow
from support.runs import play
from support.worlds import (
    Listed,
    make_world,
    random_demand,
    random_placement,
    random_workload,
    random_world,
)

seeds = st.integers(0, 10**6)


def test_the_twins_name_each_other_and_have_the_same_parameters():
    assert type(policy_from(Flock.twin)) is CentralFlock
    assert type(policy_from(CentralFlock.twin)) is Flock
    ours, theirs = (
        {field.name: field.default for field in fields(twin) if field.init}
        for twin in (CentralFlock, Flock)
    )
    assert ours == theirs


@settings(max_examples=10)
@given(seeds)
def test_sites_without_neighbours_get_what_flock_gives_them(seed):
    world = make_world([3, 5, 0], [], [[0], [1], [1], [2]], [1, 2, 3, 1, 2, 1, 1])
    played = play(world, random_workload(world, seed, 6), {"a": Flock(), "b": CentralFlock()})
    assert len(played["a"][-1].held)
    assert [slot.held for slot in played["a"]] == [slot.held for slot in played["b"]]


def test_both_twins_stand_in_for_a_site_that_is_down():
    world = make_world([2, 2], [], [[0, 1]], [1] * 6)
    workload = Listed(random_workload(world, 0, 1).listed * 3)
    twins = {"a": Flock(), "b": CentralFlock()}
    played = play(world, workload, twins, faults=(Fault("site-down", 0, 3, sites=(0,)),))
    assert len(played["b"][-1].held.at(1)) == 2
    assert played["a"][-1].held == played["b"][-1].held


@settings(max_examples=20)
@given(seeds)
def test_it_ends_where_no_site_can_gain_alone(seed):
    world = random_world(seed, sites=5, items=4, zones=8, most=5, connected=True)
    demand, before = random_demand(world, seed), random_placement(world, seed)
    placed = CentralFlock(horizon=1, least_gain=0).place(View(world, demand, before))
    reached = slow.revenue(world, demand, slow.pairs(before), slow.pairs(placed))
    for site, room in enumerate(world.network.capacity):
        others = placed.where(placed.site != site)
        for items in (c for k in range(5) for c in combinations(range(4), k)):
            if world.items.size[list(items)].sum() <= room:
                instead = slow.pairs(others | Placement.from_sites({site: items}))
                assert slow.revenue(world, demand, slow.pairs(before), instead) <= reached + 1e-9


def test_of_two_sites_that_want_one_item_the_one_that_gains_more_takes_it():
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1, 1], gamma=1, cloud_cost=4, link_cost=1)
    view = View(world, Demand.of([1, 0, 1, 0], [0, 0, 1, 1], [5, 1, 1, 2]), Placement.of())
    assert slow.pairs(CentralFlock(horizon=1).place(view)) == {(1, 0), (0, 1)}


def test_its_horizons_survive_a_checkpoint():
    world, policy = random_world(3, connected=True), CentralFlock()
    for slot in range(3):
        policy.place(View(world, random_demand(world, slot), Placement.of()))
    restored = unpack_state(pack_state(attributes(policy)))["lookaheads"]
    assert [h.slots for h in restored.values()] == [h.slots for h in policy.lookaheads.values()]


def test_a_bad_parameter_is_refused_by_name():
    with pytest.raises(ValueError, match="horizon"):
        CentralFlock(horizon=0)
