"""The quick array operations against NumPy's and Python's own."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.model.arrays import ints
from edgeflock.model.sorted_arrays import among, place, stable_order, toggled

numbers = st.lists(st.integers(0, 20)).map(sorted)


@given(st.integers(0, 10**6), st.sampled_from([0, 5, 400, 1500]), st.booleans())
def test_the_order_is_numpys_stable_one_even_for_keys_a_bit_apart(seed, length, descending):
    random = np.random.default_rng(seed)
    keys = random.integers(9, size=length) * (1 + random.integers(3, size=length) * 2.0**-52)
    expected = np.argsort(-keys if descending else keys, kind="stable")
    bits = keys.view(np.int64)
    assert stable_order(~bits if descending else bits).tolist() == expected.tolist()


@given(numbers, numbers)
def test_the_set_operations_equal_pythons(first, changes):
    held = sorted(set(first))
    odd = {number for number in changes if changes.count(number) % 2}
    assert toggled(ints(held), ints(changes)).tolist() == sorted(set(held) ^ odd)
    assert among(ints(changes), ints(held)).tolist() == [number in held for number in changes]
    places = [held.index(number) if number in held else -1 for number in changes]
    assert [place(ints(held), number) for number in changes] == places
