from hypothesis import given
from hypothesis import strategies as st

from edgeflock.model.arrays import floats
from edgeflock.model.solvers.first_fit import most_first


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 9))), st.integers(0, 30))
def test_equals_a_plain_loop_on_sizes_in_tenths(items, capacity):
    expected, room = [], capacity
    for item in sorted(range(len(items)), key=lambda item: -items[item][0]):
        if items[item][1] <= room:
            room -= items[item][1]
            expected.append(item)
    worth, size = floats(items).reshape(-1, 2).T
    assert most_first(worth, size / 10, capacity / 10).tolist() == expected
