import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.policies.tedc import Dcc, TedcA
from edgeflock.coordinator.policies.tedc.fill import GcFill, GuFill, RandomFill
from edgeflock.coordinator.policies.tedc.tedc_ga import TedcGa
from edgeflock.coordinator.policies.tedc.tedc_ip import TedcIp
from support import slow
from support.optima import assert_optimal, holdings, measure, one_slot, random_view, view_of
from support.worlds import make_world

seeds = st.integers(0, 10**6)


def levels(measures):
    return -measures.hits, measures.distance, measures.storage


@given(seeds)
def test_tedc_ip_equals_brute_force(seed):
    view = random_view(seed)
    assert_optimal(view, TedcIp().place(view), lambda m: (*levels(m), m.changes))


def test_tedc_a_goes_by_requests_per_size_then_by_limit_and_skips_what_does_not_fit():
    world = make_world([6], [], [[0]], [2, 5, 3, 3, 1], limits=[1, 1, 2, 0, 1])
    counts = [[10, 20, 9, 9, 1]]  # 5, 4, 3, 3 and 1 for each unit of size
    assert one_slot(world, counts, TedcA()) == [[0, 3, 4]]
    assert one_slot(world, counts, TedcA(beta=1)) == [[0, 3]]
    assert one_slot(world, counts, TedcA(beta=5)) == [[]]
    assert one_slot(world, counts, Dcc()) == [[1, 4]]


def test_tedc_a_sees_a_tie_whatever_the_size_unit():
    for limits, tighter in ([0, 1], 0), ([1, 0], 1):
        world = make_world([5], [], [[0]], [3, 5], limits, size_unit=12345.6)
        assert one_slot(world, [[3, 5]], TedcA()) == [[tighter]]
        assert one_slot(world, [[6, 10]], TedcA()) == [[tighter]]
        assert one_slot(world, [[9, 15]], TedcA()) == [[tighter]]


@pytest.mark.parametrize("policy", [TedcA(), Dcc()])
def test_a_site_counts_the_users_it_covers_wherever_their_requests_arrive(policy):
    world = make_world([1, 1, 1], [(0, 1), (1, 2)], [[0, 1], [1], [2]], [1, 1])
    assert one_slot(world, [[5, 0], [0, 3], [0, 1]], policy) == [[0], [0], [1]]


def test_the_first_site_to_fill_takes_the_item_that_serves_most():
    world = make_world([1, 1, 1], [(0, 1), (1, 2)], [[0], [1], [2]], [1, 1, 1])
    counts = [[0, 0, 1], [0, 2, 0], [9, 0, 0]]
    assert holdings(GuFill().place(view_of(world, counts)), world) == [[2], [1], [0]]
    assert holdings(GcFill().place(view_of(world, counts)), world) == [[1], [0], [2]]
    drawn = np.argsort(-np.random.default_rng(0).random(3))
    placed = holdings(RandomFill().place(view_of(world, counts)), world)
    assert [placed[site] for site in drawn] == [[0], [1], [2]]


@given(seeds, st.sampled_from([GuFill(), GcFill(), RandomFill(), TedcGa(4, 2)]))
def test_the_baselines_fill_every_site_and_overfill_none(seed, policy):
    view = random_view(seed, items=5)
    world, placed = view.world, policy.place(view)
    room = world.network.capacity - placed.used(world.items.size, world.sites)
    assert room.min() >= 0
    for site in range(world.sites):
        assert np.all(
            world.items.size[np.setdiff1d(view.demand.item, placed.at(site))] > room[site]
        )


def test_tedc_ga_finds_the_one_best_placement_of_a_line():
    line = [(site, site + 1) for site in range(5)]
    world = make_world([1] * 6, line, [[site] for site in range(6)], [1] * 6, limits=[1] * 6)
    assert holdings(TedcGa().place(view_of(world, np.eye(6))), world) == [[i] for i in range(6)]


def test_tedc_ga_never_loses_its_fittest_member():
    def after(generations):
        view = random_view(3, sites=8, items=8, zones=20)
        return levels(measure(view, slow.pairs(TedcGa(6, generations).place(view))))

    ranks = [after(generations) for generations in (0, 1, 2, 4, 8, 16)]
    assert ranks == sorted(ranks, reverse=True)
    assert ranks[-1] < ranks[0]


@pytest.mark.parametrize("bad", [{"population": 1}, {"generations": -1}, {"mutation": 2}])
def test_tedc_ga_refuses_bad_settings(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        TedcGa(**bad)
