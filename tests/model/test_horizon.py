import numpy as np
import pytest

from edgeflock.model.demand import Demand
from edgeflock.model.solvers.horizon import Horizon

ITEMS = 200
ZIPF = np.arange(1, ITEMS + 1) ** -0.8 / (np.arange(1, ITEMS + 1) ** -0.8).sum()


def learn(requests, reshuffled, seed=0, slots=40):
    random = np.random.default_rng(seed)
    horizon, ranking = Horizon(longest=20), np.arange(ITEMS)
    for _ in range(slots):
        moved = random.choice(ITEMS, int(reshuffled * ITEMS), replace=False)
        ranking[moved] = random.permutation(ranking[moved])
        count = random.poisson(requests * ZIPF)
        horizon.weigh(Demand.of(np.zeros(ITEMS), ranking, count))
    return horizon


def mean_slots(requests, reshuffled):
    return np.mean([learn(requests, reshuffled, seed).slots for seed in range(6)])


def test_noise_is_not_taken_for_drift():
    assert mean_slots(50, 0) > 14
    assert mean_slots(50_000, 0) > 19.5


def test_the_faster_the_drift_the_shorter_the_horizon():
    assert mean_slots(5000, 0) > mean_slots(5000, 0.05) + 3 > mean_slots(5000, 0.3) + 6


def test_a_noisy_steady_rate_is_averaged():
    rate = learn(200, 0).rate
    error = np.bincount(rate.item, rate.count, ITEMS) - 200 * ZIPF
    # One slot's sample has a squared error of 200.
    assert (error**2).sum() < 30


def test_demand_that_never_returns_is_weighed_alone():
    horizon = Horizon()
    for slot in range(5):
        weighed = horizon.weigh(Demand.of([0], [slot], [7]))
    assert horizon.slots == 1
    assert (weighed.item.tolist(), weighed.count.tolist()) == ([4], [7])


def test_constant_demand_is_weighed_over_the_longest_horizon():
    horizon = Horizon(longest=5)
    assert len(horizon.weigh(Demand.of())) == 0
    for _ in range(5):
        assert horizon.weigh(Demand.of([0, 1], [3, 4], [8, 4])).count == pytest.approx([40, 20])


def test_thin_counts_are_weighed_over_more_slots_only_as_they_add_up():
    horizon, slots = Horizon(), []
    for _ in range(20):
        horizon.weigh(Demand.of(np.zeros(10), np.arange(10), np.full(10, 0.5)))
        slots.append(horizon.slots)
    assert slots == pytest.approx([min(1 + (0.5 * seen) ** 2, 8) for seen in range(1, 21)])


def test_its_state_does_not_grow_with_the_items_seen():
    horizon = Horizon()
    for slot in range(30):
        item = np.append(0, np.arange(1, 100) + 100 * slot)
        horizon.weigh(Demand.of(np.zeros(100), item, np.ones(100)))
    assert len(horizon.rate) <= 512
