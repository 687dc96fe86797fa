from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.coordinator.policies.edc.greedy import Gu, Lgedc, Random
from edgeflock.coordinator.policies.edc.ipedc import Ipedc
from support import slow
from support.optima import holdings, random_view, view_of
from support.worlds import make_world

seeds = st.integers(0, 10**6)


def ring(sites):
    links = [(site, (site + 1) % sites) for site in range(sites)]
    world = make_world([1] * sites, links, [[site] for site in range(sites)], [1])
    return view_of(world, [[1]] * sites)


def turns(view, placed):
    """Each item in turn: the sites with room, those taken, and what any sites save each zone."""
    world, demand = view.world, view.demand
    room = world.network.capacity.copy()
    for item in sorted(set(demand.item), key=lambda i: (-demand.count[demand.item == i].sum(), i)):
        wanted, size = demand.where(demand.item == item), world.items.size[item]

        def saved(sites, wanted=wanted, item=item):
            away = [slow.distance(world, z, item, {(s, item) for s in sites}) for z in wanted.zone]
            return wanted.count * np.maximum(world.items.latency_limit[item] - np.array(away), 0)

        taken = placed.site[placed.item == item]
        yield np.flatnonzero(room >= size), taken, saved
        room[taken] -= size


@given(seeds, st.sampled_from(["replicas", "benefit"]))
def test_ipedc_equals_brute_force_for_each_item_in_turn(seed, first):
    view = random_view(seed, sites=6, zones=8)
    for free, taken, saved in turns(view, Ipedc(first=first).place(view)):

        def rank(sites, saved=saved):
            aims = [len(sites), -round(saved(sites).sum(), 9)]
            return -np.count_nonzero(saved(sites)), aims if first == "replicas" else aims[::-1]

        every = [sites for k in range(len(free) + 1) for sites in combinations(free, k)]
        assert tuple(taken) in every
        assert rank(taken) == min(map(rank, every))
    assert view.notes["gap"] == 0


@given(seeds, st.sampled_from([Lgedc(), Gu(), Random(), Ipedc(time_limit=1e-9)]))
def test_everyone_who_can_be_reached_is(seed, policy):
    view = random_view(seed, sites=6, zones=8)
    for free, taken, saved in turns(view, policy.place(view)):
        assert set(taken) <= set(free)
        assert np.array_equal(saved(taken) > 0, saved(free) > 0)


@pytest.mark.parametrize("sites", [4, 6, 11, 30])
def test_on_a_ring_lgedc_takes_all_but_two_and_ipedc_a_third(sites):
    assert Lgedc().place(ring(sites)).site.tolist() == list(range(sites - 2))
    assert len(Ipedc().place(ring(sites))) == -(-sites // 3)
    assert len(Ipedc(first="benefit").place(ring(sites))) == sites


def test_lgedc_goes_by_links_and_gu_by_users():
    star = [(0, 3), (1, 3), (2, 3), (0, 1), (1, 0), (0, 1)]
    world = make_world([1] * 4, star, [[0], [1], [2], [3]], [1])
    view = view_of(world, [[9], [8], [7], [1]])
    assert Lgedc().place(view).site.tolist() == [3]
    assert Gu().place(view).site.tolist() == [0, 1, 2]


def test_random_takes_sites_in_its_drawn_order_and_stops_once_all_are_covered():
    order = np.argsort(-np.random.default_rng(0).random(9))
    needed = next(
        k for k in range(1, 10) if len({(s + d) % 9 for s in order[:k] for d in (-1, 0, 1)}) == 9
    )
    assert Random().place(ring(9)).site.tolist() == sorted(order[:needed])


def test_the_most_requested_item_chooses_first_and_the_unreachable_are_passed_over():
    world = make_world([1, 1, 0], [(0, 1)], [[0], [2], []], [1, 1])
    view = view_of(world, [[1, 2], [1, 1], [1, 1]])
    assert holdings(Lgedc().place(view), world) == [[1], [0], []]
    assert holdings(Ipedc().place(view), world) == [[1], [0], []]


def test_refuses_an_unknown_order():
    with pytest.raises(ValueError, match="first=benefit"):
        Ipedc(first="cost")
