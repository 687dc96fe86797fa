"""NMF beside scikit-learn's on a million counts, and a slot's warm update beside a refit."""

import warnings

import numpy as np
from harness import QUICK, figure, seconds
from scipy.sparse import csr_array
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from edgeflock.agents.forecast.factors import Counts, factorize
from edgeflock.agents.forecast.nmf import WARM_SWEEPS
from edgeflock.model.arrays import floats, ints

USERS, ITEMS, CELLS = (600, 400, 20_000) if QUICK else (6_000, 4_000, 1_000_000)
RANK, TASTES, DECAY = 20, 30, 0.85
SWEEPS = (5, 10, 15, 20, 30, 40, 50, 60, 80)


def two_slots(seed):
    """Decayed counts with `CELLS` cells, and the same a slot later. Users mix Zipf tastes."""
    random = np.random.default_rng(seed)
    zipf = np.arange(1, ITEMS + 1) ** -0.8
    tastes = np.array([random.permutation(zipf) for _ in range(TASTES)]) / zipf.sum()
    mix = random.dirichlet(np.full(TASTES, 0.1), USERS) * random.lognormal(0, 0.7, (USERS, 1))
    rate = mix @ tastes
    low, high = 0.0, 1e4
    for _ in range(16):
        scale = (low + high) / 2
        low, high = (scale, high) if -np.expm1(-scale * rate).sum() < CELLS else (low, scale)
    before = random.poisson(scale * rate)
    after = DECAY * before + random.poisson((1 - DECAY) * scale * rate)
    return csr_array(floats(before)), csr_array(after)


def cells(matrix):
    entries = matrix.tocoo()
    return Counts(ints(entries.row), ints(entries.col), floats(entries.data))


def loss(matrix, users, items):
    fitted = np.sum((users.T @ users) * (items.T @ items))
    return matrix.data @ matrix.data - 2 * np.sum(users * (matrix @ items)) + fitted


def fit(counts, sweeps, start=None):
    users, items = start or (np.zeros((USERS, RANK)), np.zeros((ITEMS, RANK)))
    users, items = users.copy(), items.copy()
    factorize(counts, users, items, 1.0, sweeps)
    return users, items


def against_scikit_learn(seed):
    """Both stop in a local minimum, and not always the same one, so there are two goals."""
    before, after = two_slots(seed)
    peer, theirs = NMF(RANK, random_state=0), []
    peer_time = seconds(lambda: theirs.append(peer.fit_transform(before)), 1)
    goal = loss(before, theirs[0], peer.components_.T)
    print(f"matrix {seed}: {before.nnz:,} counts; scikit-learn took {peer.n_iter_} iterations")

    counts, near = cells(before), None
    for sweeps in SWEEPS:
        factors = fit(counts, sweeps)
        ratio = loss(before, *factors) / goal
        near = near or (sweeps if ratio <= 1.001 else None)
        if ratio <= 1:
            break
    refit_time = seconds(lambda: fit(counts, sweeps), 2)
    figure(f"  loss after {sweeps} sweeps / scikit-learn's", ratio, at_most=1)
    figure("  time for them / scikit-learn's", refit_time / peer_time, at_most=1)
    if near:
        near_time = seconds(lambda: fit(counts, near), 2)
        figure("  time to within 0.1% of its loss / scikit-learn's", near_time / peer_time)

    counts = cells(after)
    warm_time = seconds(lambda: fit(counts, WARM_SWEEPS, factors))
    refit_time = seconds(lambda: fit(counts, sweeps), 2)
    warm, refit = fit(counts, WARM_SWEEPS, factors), fit(counts, sweeps)
    figure("  a slot later: time of a refit / a warm update", refit_time / warm_time, at_least=10)
    figure("  time of scikit-learn's fit / a warm update", peer_time / warm_time, at_least=10)
    figure("  loss of the warm update / the refit", loss(after, *warm) / loss(after, *refit))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    for seed in range(1 if QUICK else 3):
        against_scikit_learn(seed)
