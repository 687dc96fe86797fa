from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.coordinator.exact import program, solver
from edgeflock.coordinator.policies.cedc.baselines import Do, IpedcCapped, Mr, Oo
from edgeflock.coordinator.policies.cedc.cedc_o import CedcO
from edgeflock.model.scoring.service import Outcome
from support import slow
from support.optima import assert_optimal, holdings, measure, random_view, view_of
from support.runs import play
from support.worlds import make_world, random_workload

seeds = st.integers(0, 10**6)
bounds = st.sampled_from([0, 0.2, 0.5, 0.8])


def slot(seed, **prices):
    return random_view(seed, **{"miss_cost": 0.02, "gamma": 0.02, "connected": True} | prices)


def over(measures, prices):
    return measures.mean > prices.latency_bound + 1e-12


@given(seeds, st.sampled_from([0, 0.1, 0.4, 3]), st.sampled_from([0.5, 2]))
def test_cedc_o_equals_brute_force(seed, queue, gamma):
    view = slot(seed, latency_bound=0)
    prices, policy = view.world.objective, CedcO(gamma=gamma)
    policy.queue = queue
    placed = policy.place(view)
    assert_optimal(view, placed, lambda m: [queue * m.mean + gamma * m.system_cost(prices)])


@given(seeds, bounds)
def test_oo_equals_brute_force(seed, bound):
    view = slot(seed, latency_bound=bound)
    prices = view.world.objective
    assert_optimal(
        view, Oo().place(view), lambda m: (over(m, prices), m.system_cost(prices), m.changes)
    )


@given(seeds, bounds)
def test_mr_equals_brute_force(seed, bound):
    view = slot(seed, latency_bound=bound)
    prices = view.world.objective

    def rank(m):
        return over(m, prices), m.caching_cost(prices) - prices.gamma * m.benefit, m.changes

    assert_optimal(view, Mr().place(view), rank)


@given(seeds, bounds)
def test_ipedc_capped_equals_brute_force(seed, bound):
    view = slot(seed, latency_bound=bound)
    prices = view.world.objective
    placed = IpedcCapped().place(view)
    assert_optimal(view, placed, lambda m: (over(m, prices), -m.hits, m.replicas, m.changes))


@given(seeds, st.sampled_from([1, 20]))
def test_do_equals_brute_force(seed, far):
    view = slot(seed, cloud_latency=far)
    assert_optimal(view, Do().place(view), lambda m: (m.distance - far * m.hits, m.changes))


@given(seeds, bounds)
def test_the_compact_form_of_large_programs_equals_brute_force(seed, bound):
    view = slot(seed, latency_bound=bound)
    prices = view.world.objective
    with patch.object(solver, "_MOST_SINGLE_LINKS", 0), patch.object(program, "_SMALL", 0):
        placed = Oo().place(view)
    assert_optimal(view, placed, lambda m: (over(m, prices), m.system_cost(prices)))


@pytest.mark.parametrize("policy", [CedcO, Oo, Do, Mr, IpedcCapped])
def test_out_of_time_it_gives_a_valid_placement_and_the_gap(policy):
    view = slot(1, sites=12, items=9, zones=30, latency_bound=0.3)
    world, placed = view.world, policy(time_limit=1e-9).place(view)
    assert np.all(placed.used(world.items.size, world.sites) <= world.network.capacity)
    assert policy in (CedcO, Do) or not over(measure(view, slow.pairs(placed)), world.objective)
    assert view.notes["gap"] > 0


def test_a_hit_that_breaks_the_bound_cannot_be_disowned():
    """A copy at the one site with room would serve the far users too, at a mean of 0.9."""
    world = make_world([1, 0], [(0, 1)], [[0], [1]], [1])
    assert holdings(Oo().place(view_of(world, [[10], [90]])), world) == [[], []]
    assert holdings(Oo().place(view_of(world, [[20], [80]])), world) == [[0], []]


def test_the_queue_follows_the_latency_that_was_really_met():
    world, policy, queues = make_world([1], [], [[0]], [1]), CedcO(), []
    for hits, distance in [(0, 0), (10, 20), (10, 10), (0, 0), (5, 0)]:
        policy.place(view_of(world, [[1]], earned=Outcome(10, hits, 0, distance)))
        queues.append(policy.queue)
    assert queues == pytest.approx([0, 1.2, 1.4, 0.6, 0])


def test_mean_latency_settles_at_the_bound_and_later_as_gamma_grows():
    line = [(site, site + 1) for site in range(4)]
    world = make_world([1] * 5, line, [[site] for site in range(5)], [1], name="system-cost")
    gammas, slots = [5, 15, 45], 160
    policies = {str(gamma): CedcO(gamma=gamma) for gamma in gammas}
    turns = play(world, random_workload(world, 0, slots), policies)
    settled = []
    for label in policies:
        excess = np.array([turn.measures["latency_excess"] for turn in turns[label]])
        running = np.cumsum(excess) / np.arange(1, slots + 1)
        assert excess[0] > 0.2
        assert abs(excess[slots // 2 :].mean()) < 0.03
        settled.append(np.flatnonzero(abs(running) > 0.04)[-1])
    assert settled[0] < settled[1] < settled[2] < slots - 1


def test_refuses_a_gamma_of_zero():
    with pytest.raises(ValueError, match="above 0"):
        CedcO(gamma=0)
