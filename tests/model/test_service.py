import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.model.arrays import Rows
from edgeflock.model.demand import Demand
from edgeflock.model.paths import HopCounter
from edgeflock.model.placement import Placement
from edgeflock.model.scoring import service
from support import slow
from support.worlds import make_world, random_demand, random_placement, random_world

seeds = st.integers(0, 10**6)


@given(seeds, st.sampled_from([0, 0.006, 0.02]))
def test_benefit_and_cost_equal_the_slow_twin(seed, link_cost):
    world = random_world(seed, sites=7, items=5, zones=8, link_cost=link_cost, size_unit=2)
    demand = random_demand(world, seed)
    before, after = random_placement(world, seed), random_placement(world, seed + 1)
    assert service.benefit(world, demand, after) == slow.benefit(world, demand, slow.pairs(after))
    expected = slow.cost(world, slow.pairs(before), slow.pairs(after))
    assert service.transfer_cost(world, before, after) == pytest.approx(expected)


@given(seeds, st.sampled_from([1, 64, 65, 200]))
def test_the_first_holder_is_found_among_any_number_of_sites(seed, sites):
    random = np.random.default_rng(seed)
    held = Placement.of(*random.integers((sites, 6), size=(random.integers(sites), 2)).T)
    candidates = Rows.of(5, *random.integers((5, sites + 70), size=(80, 2)).T)
    row, item = np.divmod(np.arange(30), 6)
    pairs = slow.pairs(held)
    expected = [
        next(
            (e for e in range(*candidates.start[r : r + 2]) if (candidates.column[e], i) in pairs),
            -1,
        )
        for r, i in zip(row, item, strict=True)
    ]
    assert service.nearest(candidates, row, item, held, 6).tolist() == expected


def test_a_path_exactly_at_the_limit_is_a_hit_worth_nothing():
    world = make_world([1] * 3, [(0, 1, 0.1, 1), (1, 2, 0.2, 1)], [[0]], [1], latency_limit=0.3)
    served = service.serve(world, Demand.of([0], [0], [1]), Placement.of([2], [0]))
    assert served.hit.all()
    assert served.benefits(world).sum() == 0


@given(seeds)
def test_hops_equal_networkx(seed):
    network = random_world(seed, sites=9).network
    graph = nx.empty_graph(9)
    graph.add_edges_from(zip(network.source, network.target, strict=True))
    expected = nx.single_source_shortest_path_length(graph, 3)
    assert HopCounter(network.adjacent).hops(3, np.arange(9)).tolist() == [
        expected.get(site, -1) for site in range(9)
    ]


@given(seeds)
def test_placements_combine_like_sets(seed):
    world = random_world(seed, items=6, most=8)
    a, b = random_placement(world, seed), random_placement(world, seed + 1)
    assert slow.pairs(a - b) == slow.pairs(a) - slow.pairs(b)
    assert slow.pairs(a | b) == slow.pairs(a) | slow.pairs(b)
