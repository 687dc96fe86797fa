import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.coordinator.exact import program
from edgeflock.coordinator.policies.ip_medc import IpMedc
from edgeflock.coordinator.policy import View
from edgeflock.model.demand import Demand
from edgeflock.model.errors import InputError
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import revenue
from support.optima import assert_optimal, random_view
from support.worlds import make_world, random_demand, random_placement, random_world


@given(st.integers(0, 10**6), st.sampled_from([0, 0.006]))
def test_earns_the_most_and_then_changes_the_least(seed, link_cost):
    view = random_view(seed, link_cost=link_cost)
    gamma = view.world.objective.gamma
    assert_optimal(
        view, IpMedc().place(view), lambda m: (m.transfer - gamma * m.benefit, m.changes)
    )


def test_keeps_an_item_that_nobody_asks_for_until_its_space_pays():
    world = make_world([2], [], [[0]], [1, 1, 1])
    held = Placement.of([0], [2])
    assert IpMedc().place(View(world, Demand.of(), held)) == held
    assert IpMedc().place(View(world, Demand.of([0], [0], [9]), held)).item.tolist() == [0, 2]
    both = Demand.of([0, 0], [0, 1], [9, 9])
    assert IpMedc().place(View(world, both, held)).item.tolist() == [0, 1]


def test_a_tie_goes_to_the_earlier_site_and_item():
    world = make_world([1, 1, 1], [], [[2, 1, 0]], [1])
    assert IpMedc().place(View(world, Demand.of([0], [0], [9]), Placement.of())).site.tolist() == [
        0
    ]
    world = make_world([1], [], [[0]], [1, 1, 1])
    demand = Demand.of([0, 0, 0], [0, 1, 2], [9, 9, 9])
    assert IpMedc().place(View(world, demand, Placement.of())).item.tolist() == [0]


def test_never_overfills_a_site_by_one_byte():
    world = make_world([2e12 - 1], [], [[0]], [1e12, 1e12, 9e11], size_unit=1e12)
    demand = Demand.of([0, 0, 0], [0, 1, 2], [90, 80, 10])
    assert IpMedc().place(View(world, demand, Placement.of())).item.tolist() == [0, 2]


def test_a_site_without_capacity_gives_up_what_it_held():
    world = make_world([0], [], [[0]], [1])
    assert not len(IpMedc().place(View(world, Demand.of([0], [0], [9]), Placement.of([0], [0]))))


@pytest.mark.parametrize("seconds", [1e-9, 0.2])
def test_out_of_time_it_gives_a_valid_placement_and_the_gap(seconds):
    world = random_world(1, sites=40, items=60, zones=150, most=12, connected=True)
    view = View(world, random_demand(world, 1), random_placement(world, 1))
    placed = IpMedc(time_limit=seconds).place(view)
    assert np.all(placed.used(world.items.size, world.sites) <= world.network.capacity)
    kept = revenue(world, view.demand, view.held, view.held)
    assert revenue(world, view.demand, view.held, placed) >= kept
    assert 0 < view.notes["gap"] <= 1


def test_refuses_what_it_cannot_solve(monkeypatch):
    with pytest.raises(ValueError, match="above 0"):
        IpMedc(time_limit=0)
    monkeypatch.setattr(program, "MOST_OPTIONS", 1)
    world = make_world([1, 1], [(0, 1)], [[0]], [1])
    with pytest.raises(InputError, match="planner"):
        IpMedc().place(View(world, Demand.of([0], [0], [9]), Placement.of()))
