import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from edgeflock.agents.forecast.factors import Counts, factorize
from edgeflock.agents.numbering import renumber
from edgeflock.model.arrays import floats, ints


def fitted(matrix, rank, empty, sweeps):
    user, item = matrix.nonzero()
    users, items = (np.zeros((length, rank)) for length in matrix.shape)
    factorize(
        Counts(ints(user), ints(item), floats(matrix[user, item])), users, items, empty, sweeps
    )
    return users, items


def test_it_recovers_a_matrix_of_low_rank():
    random = np.random.default_rng(0)
    matrix = random.poisson(0.7, (40, 3)) @ random.poisson(0.7, (3, 30))
    users, items = fitted(matrix, 3, 1.0, 200)
    assert users @ items.T == pytest.approx(matrix, abs=1e-3)


@pytest.mark.parametrize("empty", [1.0, 0.3])
def test_each_item_ends_at_the_weighted_least_squares_answer(empty):
    matrix = np.random.default_rng(1).poisson(0.8, (300, 25))
    users, items = fitted(matrix, 3, empty, 100)
    for column, tastes in zip(matrix.T, items, strict=True):
        root = np.sqrt(np.where(column > 0, 1, empty))
        best, _ = nnls(users * root[:, None], column * root)
        assert users @ tastes == pytest.approx(users @ best, abs=0.01)


def test_unknown_cells_are_filled_in_and_zeros_are_not():
    matrix = np.random.default_rng(2).random((60, 50)) < 0.2
    for empty, mean in ((0.0, 1.0), (1.0, 0.2)):
        users, items = fitted(matrix, 1, empty, 50)
        assert (users @ items.T)[~matrix].mean() == pytest.approx(mean, abs=0.05)


@given(st.lists(st.integers(0, 20) | st.integers(0, 5000), max_size=60))
def test_renumber_equals_unique(values):
    for ours, theirs in zip(
        renumber(ints(values)), np.unique(ints(values), return_inverse=True), strict=True
    ):
        assert ours.tolist() == theirs.tolist()
