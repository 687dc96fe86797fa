"""ST-MEDC and OL-MEDC against Algorithms 1 and 2, transcribed."""

import csv
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.coordinator.policies.ol_medc import OlMedc
from edgeflock.coordinator.policies.st_medc import StMedc
from edgeflock.coordinator.policy import View
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome, benefit
from edgeflock.model.solvers.greedy import Greedy
from support import slow
from support.places import FOUR_SITES
from support.worlds import make_world, random_demand, random_world

seeds = st.integers(0, 10**6)


def one_pass(world, demand, weight):
    size, chosen = world.items.size, set()
    while True:
        so_far, best, choice = slow.benefit(world, demand, chosen), 0, None
        for site, item in product(range(world.sites), range(len(size))):
            used = sum(size[copy] for at, copy in chosen if at == site)
            if used + size[item] <= world.network.capacity[site]:
                gain = slow.benefit(world, demand, chosen | {(site, item)}) - so_far
                if gain / weight[item] > best:
                    best, choice = gain / weight[item], (site, item)
        if choice is None:
            return chosen
        chosen.add(choice)


def algorithm_1(world, demand):
    passes = [one_pass(world, demand, w) for w in (world.items.size, [1] * len(world.items))]
    return max(passes, key=lambda chosen: slow.benefit(world, demand, chosen))


def algorithm_2(world, demands, k):
    beta, before = 0, set()
    for demand in demands:
        now = algorithm_1(world, demand)
        if round(world.objective.gamma * beta - k * slow.cost(world, before, now), 9) >= 0 or (
            beta == 0
        ):
            beta = slow.benefit(world, demand, now)
        else:
            beta += slow.benefit(world, demand, before)
            now = before
        yield now
        before = now


def placements(policy, world, demands):
    held, earned = Placement.of(), 0.0
    for slot, demand in enumerate(demands):
        held = policy.place(View(world, demand, held, slot, earned=Outcome(benefit=earned)))
        earned = benefit(world, demand, held)
        yield slow.pairs(held)


@settings(max_examples=120)
@given(seeds, st.sampled_from([0, 1, 2, 2.5, 4]), st.sampled_from([1, 12]))
def test_st_medc_is_algorithm_1(seed, limit, most):
    world = random_world(seed, sites=5, items=4, zones=7, most=6, latency_limit=limit)
    demand = random_demand(world, seed, most)
    assert list(placements(StMedc(), world, [demand])) == [algorithm_1(world, demand)]


@pytest.mark.parametrize("seed", range(3))
def test_st_medc_is_algorithm_1_when_few_zones_want_each_item(seed):
    world = random_world(seed, sites=6, items=5, zones=200, most=5)
    demand = random_demand(world, seed)
    demand = demand.where(np.random.default_rng(seed).random(len(demand)) < 0.06)
    assert list(placements(StMedc(), world, [demand])) == [algorithm_1(world, demand)]


@given(seeds, st.sampled_from([0, 1, 4, 16]))
def test_ol_medc_is_algorithm_2(seed, k):
    world = random_world(seed)
    demands = [random_demand(world, seed + slot, most=4) for slot in range(6)]
    assert list(placements(OlMedc(k), world, demands)) == list(algorithm_2(world, demands, k))


@given(seeds, st.booleans(), st.sampled_from([1e-7, 0.1, 1e7 / 3]))
def test_fractional_demand_leaves_no_useless_copy(seed, per_size, scale):
    world = random_world(seed, sites=12, items=6, zones=20, most=30)
    whole = random_demand(world, seed)
    demand = Demand(whole.zone, whole.item, whole.count * scale)
    placed, claimed = Greedy(world, demand).fill(per_size=per_size)
    assert claimed == pytest.approx(slow.benefit(world, demand, slow.pairs(placed)))
    twins = make_world([9, 9], [], [[0, 1]] * 3, [1])
    thirds = Demand.of([0, 1, 2], [0, 0, 0], [scale, scale / 3, scale / 7])
    assert slow.pairs(Greedy(twins, thirds).fill(per_size=per_size)[0]) == {(0, 0)}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("per_size", [False, True])
def test_heaps_of_gains_place_as_the_table_does(monkeypatch, seed, per_size):
    world = random_world(seed, sites=70, items=20, zones=300, most=12)
    demand = random_demand(world, seed)
    demand = demand.where(demand.zone % (demand.item + 1) == 0)
    expected = Greedy(world, demand).fill(per_size=per_size)
    monkeypatch.setattr("edgeflock.model.solvers.greedy.MOST_GAINS", 0)
    assert Greedy(world, demand).fill(per_size=per_size) == expected


def test_each_item_has_its_own_limit_and_fractions_fit():
    world = make_world([0, 0.3], [(0, 1)], [[0]], [0.1, 0.1, 0.2, 0], limits=[1, 2, 3, 2])
    demand = Demand.of([0] * 4, range(4), [9, 1, 1, 1])
    assert next(placements(StMedc(), world, [demand])) == {(1, 1), (1, 2), (0, 3)}


def test_no_demand_places_nothing():
    assert next(placements(StMedc(), random_world(1), [Demand.of()])) == set()


def test_ol_medc_stalls_on_a_placement_that_has_stopped_earning():
    world = make_world([1], [], [[0]], [1, 1])
    demands = [Demand.of([0], [0], [1])] + [Demand.of([0], [1], [1000])] * 5
    assert list(placements(OlMedc(), world, demands)) == [{(0, 0)}] * 6


@pytest.mark.parametrize("k", [-1, float("nan"), float("inf")])
def test_a_bad_k_is_refused(k):
    with pytest.raises(ValueError, match="from 0 up"):
        OlMedc(k)


@pytest.mark.parametrize(("label", "policy"), [("st-medc", StMedc()), ("ol-medc:k=4", OlMedc(4))])
def test_four_sites(label, policy):
    def rows(name):
        return list(csv.DictReader((FOUR_SITES / name).read_text().splitlines()))

    cover = [[0], [0, 1], [2], [3], [2, 3]]
    world = make_world([3, 2, 3, 1], [(0, 1), (1, 2), (2, 3)], cover, [1, 2, 3])
    asked = [[int(cell.lstrip("ud")) for cell in row.values()] for row in rows("requests.csv")]
    demands = [
        Demand.of(*zip(*(row[1:] for row in asked if row[0] == slot), strict=True))
        for slot in range(4)
    ]
    held = [
        " ".join(f"s{site}:d{item}" for site, item in sorted(pairs))
        for pairs in placements(policy, world, demands)
    ]
    assert held == [row["held"] for row in rows("expected.csv") if row["policy"] == label]
