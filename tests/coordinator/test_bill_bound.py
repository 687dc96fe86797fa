"""The lower bound on the bill, against the best of all policies and against a linear program."""

import heapq
from itertools import product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import edgeflock
from edgeflock.coordinator.bound.bill import least_bill, missed_bytes
from edgeflock.model.arrays import floats, ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import Fault, active_faults
from edgeflock.report.terminal import print_summary
from support.worlds import Listed, make_world, random_world


def slots_of(*slots):
    """Each slot is a list of requests, as a zone and an item."""
    columns = (ints(slot).reshape(-1, 2).T for slot in slots)
    return Listed(
        Requests(zone, zone, item, np.ones(len(zone), np.int64)) for zone, item in columns
    )


def best_bill(whole, workload, faults=(), warmup=0):
    """The cheapest way through all states of the caches, by Dijkstra's search.

    Between requests a policy may evict or fetch anything. A request may be served by any holder or
    by the origin, and the site at which it arrives may keep it.
    """
    size, room, prices = whole.items.size, whole.network.capacity, whole.objective
    steps = []
    for slot in range(workload.slots):
        state = active_faults(whole).at(slot, faults, whole)
        network, graph = state.world.network, nx.MultiGraph()
        graph.add_nodes_from(range(whole.sites))
        graph.add_weighted_edges_from(
            zip(network.source, network.target, network.cost, strict=True)
        )
        paths, asked = dict(nx.all_pairs_dijkstra_path_length(graph)), workload.requests(slot)
        for zone, item in zip(asked.zone.tolist(), asked.item.tolist(), strict=True):
            steps.append((state, paths, state.world.cover.columns(zone).tolist(), item, slot))

    def moves(at, held):
        state, paths, cover, item, slot = steps[at]
        unit = (slot >= warmup) / prices.size_unit

        def fetching(site, item):
            near = [paths[site].get(s, np.inf) for s, i in held if i == item]
            return (
                unit * size[item] * min([prices.cloud_cost, *(prices.link_cost * d for d in near)])
            )

        def fits(site, item):
            return sum(size[i] for s, i in held if s == site) + size[item] <= room[site]

        for site, other in product(np.flatnonzero(~state.down).tolist(), range(len(size))):
            if (site, other) in held:
                yield 0, at, held - {(site, other)}
            elif fits(site, other):
                yield fetching(site, other), at, held | {(site, other)}
        if any((site, item) in held for site in cover):
            yield 0, at + 1, held
        else:
            cost = fetching(cover[0], item) if cover else unit * size[item] * prices.cloud_cost
            yield cost, at + 1, held

    queue, seen = [(0.0, 0, ())], set()
    while True:
        cost, at, held = heapq.heappop(queue)
        if at == len(steps):
            return cost
        if (at, held) not in seen:
            seen.add((at, held))
            for more, then, after in moves(at, frozenset(held)):
                heapq.heappush(queue, (cost + more, then, tuple(sorted(after))))


def random_slots(world, seed):
    random = np.random.default_rng([seed, 5])
    return slots_of(*random.integers((world.zones, len(world.items)), size=(3, 4, 2)))


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(0, 2), st.sampled_from([0.1, 0.5, 2]), st.booleans())
def test_no_policy_pays_less(seed, warmup, link_cost, faulty):
    world = random_world(seed, sites=3, zones=4, most=3, cloud_cost=1, link_cost=link_cost)
    faults = [Fault("site-down", 1, 2, (0,), keep_cache=True), Fault("partition", 2, 3, (1,))]
    case = world, random_slots(world, seed), faults * faulty, warmup
    assert 0 <= least_bill(*case) <= best_bill(*case) + 1e-7


@given(st.integers(0, 10_000), st.integers(0, 1), st.integers(0, 3))
def test_it_is_exact_for_one_site_and_equal_sizes(seed, warmup, capacity):
    world = make_world([2 * capacity], [], [[0]], [2] * 5, cloud_cost=3, size_unit=4)
    case = world, random_slots(world, seed), (), warmup
    assert least_bill(*case) == pytest.approx(best_bill(*case), abs=1e-6)


def test_it_counts_the_links_that_a_shared_item_must_cross():
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1], cloud_cost=8, link_cost=1)
    workload = slots_of([(0, 0), (1, 0), (0, 0), (1, 0)])
    assert least_bill(world, workload) == pytest.approx(best_bill(world, workload)) == 9


def test_the_origin_serves_every_request_whose_site_is_down_or_too_small():
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1, 2], cloud_cost=1)
    repeated = Requests(*ints([[0, 1], [0, 1], [0, 1], [5, 7]]))
    down = [Fault("site-down", 0, 1, (0,))]
    assert least_bill(world, Listed([repeated])) == pytest.approx(1 + 2 * 7)
    assert least_bill(world, Listed([repeated]), down) == pytest.approx(5 + 2 * 7)


@given(st.integers(0, 10_000), st.booleans())
def test_beladys_rule_solves_the_linear_program(seed, preloaded):
    random = np.random.default_rng(seed)
    item, size, room = random.integers(8, size=60), random.uniform(0.1, 5, 8), random.uniform(0, 12)
    # A variable for each request: the bytes kept for it since the last one for its item.
    since = [max((j for j in range(k) if item[j] == item[k]), default=-1) for k in range(60)]
    spans = [[since[k] < moment <= k for k in range(60)] for moment in range(60)]
    most = [(0, size[item[k]] * (preloaded or since[k] >= 0)) for k in range(60)]
    saved = -linprog(-np.ones(60), floats(spans), [room] * 60, bounds=most).fun
    twice = missed_bytes(np.tile(item, 2), ints([0, 60, 120]), size, floats([room] * 2), preloaded)
    assert twice / 2 == pytest.approx(size[item].sum() - saved)


@pytest.mark.parametrize("warmup", [0, 2])
def test_a_run_shows_the_bound_and_no_policy_is_billed_less(warmup, capsys):
    changes = ["workload.slots=5", "workload.items=300", "workload.requests=800"]
    changes += ["network.capacity=8%", f"run.warmup={warmup}", "run.authenticate=false"]
    changes += ['faults=[{kind="site-down",start=2,end=4,share=0.2}]', "run.demand=observed"]
    policies = ["lru", "lru:cooperate=true", "lru:route=hash", "lru:route=shield", "dca", "none"]
    scenario = edgeflock.load("cdn", changes)
    summary = edgeflock.run(scenario, policies, engine="inline", bound=True).summary
    least = least_bill(scenario.world, scenario.workload, scenario.faults, warmup)
    assert summary["bound"]["bill"] == least > 0
    for policy in policies:
        totals = summary["policies"][policy]
        assert totals["bill_over_bound"] == totals["bill"] / least >= 1
    print_summary(summary)
    assert "No policy can be billed less than" in capsys.readouterr().out
