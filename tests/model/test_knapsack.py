from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.model.arrays import floats
from edgeflock.model.solvers.knapsack import knapsack

seeds = st.integers(0, 10**6)


def greedy(value, size, capacity):
    total = 0
    for item in np.argsort(-value / size, kind="stable"):
        if value[item] > 0 and size[item] <= capacity:
            capacity -= size[item]
            total += value[item]
    return total


@settings(max_examples=300)
@given(seeds, st.sampled_from([1, 0.1, 2**30]), st.booleans())
def test_it_equals_brute_force(seed, unit, ties):
    random = np.random.default_rng(seed)
    count = random.integers(11)
    units, room = random.integers(0, 9, count), random.integers(25)
    value = floats(random.integers(-2, 6, count) if ties else units + random.normal(size=count))
    chosen = knapsack(value, floats(units * unit), room * unit)
    sets = np.array(list(product([0, 1], repeat=count)))
    assert units[chosen].sum() <= room
    assert (value[chosen] > 0).all()
    assert value[chosen].sum() == pytest.approx((sets @ value)[sets @ units <= room].max())


@given(seeds)
def test_it_equals_a_table_over_capacity_on_hundreds_of_items(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 40, 300)
    value = floats(size + random.integers(0, 4, 300))
    table = np.zeros(501)
    for worth, need in zip(value, size, strict=True):
        table[need:] = np.maximum(table[need:], table[:-need] + worth)
    assert value[knapsack(value, floats(size), 500)].sum() == table[-1]


@given(seeds, st.sampled_from([0, 10, 1000]))
def test_out_of_nodes_it_fits_and_is_no_worse_than_greedy(seed, nodes):
    size = floats(np.random.default_rng(seed).integers(10**6, 10**9, 200))
    value, capacity = size + 1e5, size.sum() / 3
    chosen = knapsack(value, size, capacity, nodes)
    assert size[chosen].sum() <= capacity
    assert value[chosen].sum() >= greedy(value, size, capacity)


def test_ties_go_to_the_earlier_item():
    chosen = knapsack(floats([3, 3, 3, 5]), floats([2, 2, 2, 3]), 4)
    assert chosen.tolist() == [True, True, False, False]
