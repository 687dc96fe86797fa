"""Non-negative matrix factorization of sparse counts, by coordinate descent.

The users × items counts are approximated by a product WH of two thin matrices without negative
entries. A sweep holds H and refits each row of W, then holds W and refits H. Each refit is a small
non-negative least-squares problem, lowered one coordinate at a time. Empty cells enter only through
the fixed side's Gram matrix, so a sweep's time follows the cells that have counts, and the full
matrix is never built. The factors are changed in place, so a slot starts from the last one's.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Floats, Ints, random_stream
from edgeflock.model.kernel import inner_kernel, kernel

# Reading the counts is what costs, so each reading is used for several passes.
_PASSES = 3
_BLOCK = 64
# With empty cells unknown, a row of few counts can put anything in them. This holds it back, by
# as much as a tenth of one more cell that is known to be zero.
_RIDGE = 0.1
_SHARED_DRAWS = 1 << 15


class Counts(NamedTuple):
    """The cells of a users × items matrix that are not empty, each once."""

    user: Ints
    item: Ints
    count: Floats  # type: ignore[assignment]


def factorize(counts: Counts, users: Floats, items: Floats, empty: float, sweeps: int) -> None:
    """Improves `users` (W) and `items` (Hᵀ) in place, from wherever they stand. Zeros will do.

    It lowers Σ (count − WH)² over the cells of `counts`, plus `empty` × Σ (WH)² over all others.
    """
    length = np.sqrt(np.einsum("ik,ik->k", items, items))
    if np.count_nonzero(length) < len(length):
        # A factor that no item has is a fixed point, so it starts afresh.
        unused = length == 0
        items[:, unused] = _first_guess(len(items), int(unused.sum()))
        users[:, unused] = 0
        length = np.sqrt(np.einsum("ik,ik->k", items, items))
    # Only the product is fitted: left alone, one factor could drift to 0 and the other overflow.
    items /= length
    users *= length
    # Each sweep sets out from beyond the last, further the longer that has paid (Ang and Gillis).
    before, last_loss, gains = items, np.inf, 0
    for sweep in range(sweeps):
        earlier, before = before, items.copy()
        if sweep > 1:
            np.maximum(items + (items - earlier) * (gains / (gains + 3)), 0, out=items)
        _fit(counts.user, counts.item, counts.count, users, items, empty)
        loss = _fit(counts.item, counts.user, counts.count, items, users, empty)
        last_loss, gains = loss, gains + 1 if loss < last_loss else 0


def _first_guess(items: int, factors: int) -> Floats:
    count = items * factors
    # Every site draws the same numbers, so short draws are shared.
    drawn = _shared_draws() if count <= _SHARED_DRAWS else _draws(count)
    return drawn[:count].reshape(items, factors)


def _draws(count: int) -> Floats:
    return random_stream(0, "tastes").random(count) ** 4


@cache
def _shared_draws() -> Floats:
    return _draws(_SHARED_DRAWS)


@kernel
def descend(gram: Floats, target: Floats, x: Floats, passes: int) -> float:
    """Lowers xᵀ·gram·x − 2·targetᵀ·x over x ≥ 0, in place, and gives its value."""
    slope = target.copy()
    for k in range(len(x)):
        if x[k]:
            for j in range(len(x)):
                slope[j] -= x[k] * gram[k, j]
    for _ in range(passes):
        for k in range(len(x)):
            step = max(slope[k] / gram[k, k], -x[k]) if gram[k, k] > 1e-30 else -x[k]
            if step:
                x[k] += step
                for j in range(len(x)):
                    slope[j] -= step * gram[k, j]
    value = 0.0
    for k in range(len(x)):
        value -= x[k] * (target[k] + slope[k])
    return value


def _fit(
    row: Ints, column: Ints, count: Floats, free: Floats, fixed: Floats, empty: float
) -> float:
    """Refits each row of `free`, and gives the loss, less Σ count². It reads no empty cell."""
    target, gram = _targets(row, column, count, fixed, len(free)), fixed.T @ fixed
    if empty == 1:
        return _descend_together(gram, target, free)
    return _descend_apart(row, column, target, free, fixed, gram, empty)


@kernel
def _targets(row: Ints, column: Ints, count: Floats, fixed: Floats, rows: int) -> Floats:
    target = np.zeros((rows, fixed.shape[1]))
    for cell in range(len(count)):
        r, c, value = np.uint64(row[cell]), np.uint64(column[cell]), count[cell]
        for k in range(fixed.shape[1]):
            target[r, k] += value * fixed[c, k]
    return target


@kernel
def _descend_together(gram: Floats, target: Floats, free: Floats) -> float:
    """`descend` for every row, with one `gram`. A block of rows takes each step as a vector."""
    rows, rank = free.shape
    x, slope, step = np.empty((rank, _BLOCK)), np.empty((rank, _BLOCK)), np.empty(_BLOCK)
    loss = 0.0
    for first in range(0, rows, _BLOCK):
        block = min(_BLOCK, rows - first)
        for r in range(block):
            for k in range(rank):
                x[k, r], slope[k, r] = free[first + r, k], target[first + r, k]
        # The first turn through the factors only takes the starting point into the slope.
        for turn in range(rank * (_PASSES + 1)):
            k = turn % rank
            curvature = gram[k, k]
            if turn < rank:
                for r in range(block):
                    step[r] = x[k, r]
            else:
                _step(x[k], slope[k], curvature, step, block)
            for j in range(rank):
                shared = gram[k, j]
                for r in range(block):
                    slope[j, r] -= step[r] * shared
        for r in range(block):
            value = 0.0
            for k in range(rank):
                free[first + r, k] = x[k, r]
                value -= x[k, r] * (target[first + r, k] + slope[k, r])
            loss += value
    return loss


@inner_kernel
def _step(x: Floats, slope: Floats, curvature: float, step: Floats, block: int) -> None:
    for r in range(block):
        step[r] = max(slope[r] / curvature, -x[r]) if curvature > 1e-30 else -x[r]
        x[r] += step[r]


@kernel
def _descend_apart(
    row: Ints, column: Ints, target: Floats, free: Floats, fixed: Floats, gram: Floats, empty: float
) -> float:
    """Where empty cells weigh less than others, each row has a Gram matrix of its own."""
    (rows, rank), loss = free.shape, 0.0
    grams = np.zeros((rows, rank, rank))
    for cell in range(len(row)):
        r, c = row[cell], column[cell]
        for k in range(rank):
            for j in range(rank):
                grams[r, k, j] += fixed[c, k] * fixed[c, j]
    for r in range(rows):
        for k in range(rank):
            for j in range(rank):
                grams[r, k, j] += empty * (gram[k, j] - grams[r, k, j])
            grams[r, k, k] += (1 - empty) * _RIDGE * gram[k, k] / len(fixed)
        loss += descend(grams[r], target[r], free[r], _PASSES)
    return loss
