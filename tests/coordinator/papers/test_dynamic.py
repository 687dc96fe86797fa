import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.forecast.nmf import Nmf
from edgeflock.agents.policies.dynamic import Mfu, MinDelay
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.errors import InputError
from edgeflock.scenario import load
from edgeflock.study.rent import Package, rent
from support.optima import holdings, one_slot
from support.places import edgeflock
from support.runs import play
from support.worlds import Listed, make_world

PLAIN = "workload.items=paper-dynamic/items-plain.csv"


def delay(policy, *overrides):
    scenario = load("paper-dynamic", overrides)
    (turn,) = play(scenario.world, scenario.workload, {"policy": policy})["policy"]
    return round(turn.measures["score"], 4)


@pytest.mark.parametrize(
    ("capacity", "plain", "optimal", "mfu"),
    [
        (0, 68.7361, 68.8658, 68.8658),
        (100, 68.5416, 68.7186, 68.8525),
        (250, 68.2806, 68.5427, 68.7746),
        (450, 68.0556, 68.5115, 68.5284),
    ],
)
def test_mean_delays_of_the_numerical_section(capacity, plain, optimal, mfu):
    sized = f"network.capacity={capacity}"
    assert delay(MinDelay(), sized, PLAIN) == plain
    assert delay(MinDelay(), sized) == optimal
    assert delay(Mfu(), sized) == mfu


def test_mfu_loses_to_no_cache_when_megabytes_are_divided_by_megabits():
    as_printed = ["objective.user_bandwidth=40", "objective.cloud_bandwidth=4000"]
    assert delay(Mfu(), *as_printed) == 9.0105
    assert delay(Mfu(), *as_printed, "network.capacity=0") == 8.7216


@given(st.integers(0, 10**6))
def test_min_delay_equals_brute_force(seed):
    random = np.random.default_rng(seed)
    size, counts = random.integers(1, 90, 7), random.integers(0, 40, 7)
    edge, cloud = random.uniform(0, 1, (2, 7))
    world = make_world([capacity := random.integers(200)], [], [[0]], size)
    world = replace(world, items=replace(world.items, edge_time=edge, cloud_time=cloud))

    def seconds(held):
        return counts @ (8 * size / 5 + np.where(held, edge, 8 * size / 500 + cloud))

    chosen = np.isin(range(7), one_slot(world, [counts], MinDelay())[0])
    least = min(seconds(held) for held in product([0, 1], repeat=7) if size @ held <= capacity)
    assert seconds(chosen) == pytest.approx(least, rel=1e-12)


def test_mfu_skips_what_does_not_fit():
    world = make_world([5], [], [[0]], [3, 3, 2, 2])
    assert one_slot(world, [[9, 8, 1, 1]], Mfu()) == [[0, 2]]


def test_each_site_decides_from_its_own_forecast():
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1, 1])
    slot = Requests(ints([0, 1]), ints([0, 1]), ints([1, 0]), ints([9, 9]))
    turns = play(world, Listed([slot] * 3), {"policy": MinDelay()}, forecaster=Nmf())["policy"]
    assert holdings(turns[0].held, world) == [[], []]
    assert holdings(turns[2].held, world) == [[1], [0]]


@pytest.mark.parametrize(("share", "megabytes", "revenue"), [(1, 350, 315.2), (0.7, 300, 198.8)])
def test_rent_on_the_numerical_section(share, megabytes, revenue):
    scenario = load("paper-dynamic")
    rental = rent(scenario.world, scenario.workload, demand_share=share)
    assert (rental.best.megabytes, round(rental.best.revenue, 1)) == (megabytes, revenue)
    assert rental.uncached_revenue == pytest.approx(140.79 * share)
    assert round(rental.offers[5].delay, 4) == 68.5427


def test_each_site_may_rent_its_own_package():
    """A hit saves 1.6 s, so users pay 0.09 for a megabyte in place of 0.01."""
    world = make_world([0, 0], [], [[0], [1], []], [100])
    slot = Requests(ints([0, 1, 2]), ints([0, 1, 2]), ints([0, 0, 0]), ints([10, 1, 99]))
    rental = rent(world, Listed([slot, slot]), [Package(100, 20), Package(50, 1)])
    assert [offer.revenue for offer in rental.offers] == pytest.approx([11, 9, 59])
    assert rental.choices == {"s0": 100, "s1": 0}
    assert rental.chosen_revenue == pytest.approx(71)
    in_bytes = replace(world.items, size=world.items.size * 1e6, in_bytes=True)
    same = rent(replace(world, items=in_bytes), Listed([slot]), [Package(100, 20)])
    assert same.best == pytest.approx(rental.best)


@pytest.mark.parametrize(
    "bad", [{"demand_share": 0}, {"packages": [Package(-1, 1)]}, {"packages": [Package(1, np.nan)]}]
)
def test_rent_refuses_bad_numbers(bad):
    scenario = load("paper-dynamic")
    with pytest.raises(InputError, match="above 0"):
        rent(scenario.world, scenario.workload, **bad)


def test_a_bandwidth_of_zero_is_refused():
    with pytest.raises(InputError, match="cloud_bandwidth"):
        load("paper-dynamic", ["objective.cloud_bandwidth=0"])


def test_the_command():
    assert "Rent 350 MB: it earns 315.18" in edgeflock("rent", "paper-dynamic").stdout
    done = edgeflock("rent", "paper-dynamic", "--package", "100=999", "--json")
    assert json.loads(done.stdout)["best"]["megabytes"] == 0
    refused = edgeflock("rent", "paper-dynamic", "--package", "large")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "100=37.5" in refused.stderr
