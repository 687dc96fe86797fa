"""Bayesian change-point detection: an item's share of requests since its popularity changed.

For each item it weighs a few hypotheses: that the item's share has never changed, or that it
changed 1, 2, 4, 8 or 16 slots ago. Counts are taken as Poisson and shares as gamma-distributed, so
each hypothesis has its likelihood in closed form. The estimate is the mean of the share since each
possible change, weighted by how probable that change is. A steady item is thus averaged over a long
time, and one that has just taken off over the last slots alone.
"""

from math import exp, lgamma, log

import numpy as np

from edgeflock.agents.forecast.sparse import ItemCounts
from edgeflock.agents.log import RequestLog
from edgeflock.agents.numbering import renumber
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.kernel import kernel

# How many slots ago a change point is looked for. The last stands for none at all.
_WINDOWS = ints([1, 2, 4, 8, 16, 32])
# Before any evidence: the chance of a change in a slot, and the shape of a gamma law for shares.
_HAZARD, _SHAPE = 0.02, 0.3


def long_run_shares(requests: RequestLog) -> tuple[ItemCounts, ItemCounts]:
    """Each item's share of the last 32 slots, and its share since it last changed.

    The second is a posterior mean over when that was, for counts that are Poisson.
    """
    history = requests.history(slots=int(_WINDOWS[-1]))
    slots = len(requests.weights(slots=int(_WINDOWS[-1])))
    items, item = renumber(history.item)
    window = _WINDOWS.searchsorted(np.arange(slots), "right")[history.age]
    counts = np.bincount(window * len(items) + item, history.count, len(_WINDOWS) * len(items))
    within = floats(counts).reshape(len(_WINDOWS), -1)
    for row in range(1, len(within)):
        within[row] += within[row - 1]
    within *= slots
    totals = within.sum(axis=1)
    return ItemCounts(items, within[-1]).over(totals[-1]), ItemCounts(
        items, _posterior(within, totals, _WINDOWS)
    )


@kernel
def _posterior(within: Floats, requests: Floats, windows: Ints) -> Floats:
    """`within` has each item's count in a row for each window, and `requests` each row's sum."""
    share = np.zeros(within.shape[1])
    rate = _SHAPE * len(share)
    for item in range(len(share)):
        # Most items have been asked for once or twice, which cannot show a change.
        whole = within[-1, item] + _SHAPE
        share[item] = whole / (requests[-1] + rate)
        if whole < 3:
            continue
        best, total = lgamma(whole) - whole * log(requests[-1] + rate), 1.0
        for window in range(len(windows)):
            if requests[window] == requests[-1]:
                break
            new, old = within[window, item] + _SHAPE, whole - within[window, item]
            evidence = log(_HAZARD * windows[window]) + _SHAPE * log(rate) - lgamma(_SHAPE)
            evidence += lgamma(new) - new * log(requests[window] + rate)
            evidence += lgamma(old) - old * log(requests[-1] - requests[window] + rate)
            # Weights are kept relative to the largest so far, as their logarithms can be huge.
            total *= exp(min(best - evidence, 0.0))
            best = max(best, evidence)
            weight = exp(evidence - best)
            total += weight
            share[item] += weight / total * (new / (requests[window] + rate) - share[item])
    return share
