"""Non-negative matrix factorization of sparse counts, by coordinate descent."""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Floats, Ints, random_stream
from edgeflock.model.kernel import kernel

# Reading the counts is what costs, so each reading is used for several passes.
_PASSES = 3
# With empty cells unknown, a row of few counts can put anything in them. This holds it back, by
# as much as a tenth of one more cell that is known to be zero.
_RIDGE = 0.1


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
    if not length.all():
        # A factor that no item has is a fixed point, so it starts afresh.
        unused = length == 0
        items[:, unused] = random_stream(0, "tastes").random((len(items), unused.sum())) ** 4
        users[:, unused] = 0
        length = np.sqrt(np.einsum("ik,ik->k", items, items))
    # Only the product is fitted: left alone, one factor could drift to 0 and the other overflow.
    items /= length
    users *= length
    # Each sweep sets out from beyond the last, further the longer that has paid (Ang and Gillis).
    before, last_loss, gains = items.copy(), np.inf, 0
    for sweep in range(sweeps):
        before, step = items.copy(), items - before
        if sweep > 1:
            np.maximum(items + step * (gains / (gains + 3)), 0, out=items)
        _fit(counts.user, counts.item, counts.count, users, items, items.T @ items, empty)
        loss = _fit(counts.item, counts.user, counts.count, items, users, users.T @ users, empty)
        last_loss, gains = loss, gains + 1 if loss < last_loss else 0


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


@kernel
def _fit(
    row: Ints, column: Ints, count: Floats, free: Floats, fixed: Floats, gram: Floats, empty: float
) -> float:
    """Refits each row of `free`, and gives the loss, less Σ count². It reads no empty cell."""
    rows, rank = free.shape
    target, loss = np.zeros((rows, rank)), 0.0
    for cell in range(len(count)):
        r, c, value = row[cell], column[cell], count[cell]
        for k in range(rank):
            target[r, k] += value * fixed[c, k]
    if empty == 1:
        for r in range(rows):
            loss += descend(gram, target[r], free[r], _PASSES)
        return loss
    grams = np.zeros((rows, rank, rank))
    for cell in range(len(count)):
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
