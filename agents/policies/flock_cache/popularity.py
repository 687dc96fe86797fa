"""Learns how likely each item is to be the group's next request. See `PlainPopularity`.

An item's rate is a weighted sum of its shares of the requests, at several time scales. Time is
counted in the group's requests. Items are classed by how often and how lately they were asked for,
and each class's weights are fitted to what its items went on to get, by online
expectation-maximization of a Poisson likelihood.

Counts never decay in place. Later requests count for more instead, by `inflation`, and each class
keeps the sum of its items' counts. So a slot takes time only for the items that were asked for.
"""

import math

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import (
    CLASSES,
    EARLY_SLOTS,
    FIRST_RATE,
    HALF_LIVES_A_CATALOGUE,
    LATELY_SCALE,
    LATELY_STEPS,
    LEAST_KEPT,
    LEVEL_STEPS,
    MOST_HALVINGS,
    RECENCIES,
    SCALE_STEP,
    SEEN_ONCE,
    SHIFT_FALL,
    SHIFT_MEMORY,
    SHIFT_REQUESTS,
    SHORTEST_HALF_LIFE,
    SLOT_MEMORY,
    TIME_SCALES,
    WEIGHT_MEMORY,
    WEIGHT_PRIOR,
)
from edgeflock.agents.policies.flock_cache.table import ItemTable, Record, Records
from edgeflock.model.arrays import Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel

_RESCALE_AT = 2.0**80
"""Inflation is taken out of the counts well before they overflow single precision, at 2**128."""
_NEGLIGIBLE = 1e-12
"""A smaller count becomes 0, since numbers near the smallest float are slow to multiply."""
_BY_CLASS = "f8", (CLASSES, TIME_SCALES)
POPULARITY = np.dtype(
    [
        ("terms", *_BY_CLASS),  # what a row's counts are multiplied by, to give its rate
        ("first_rate", "f8"),  # of an item after its first request
        ("half_life", "f8"),  # the shortest one
        ("slot_requests", "f8"),  # the usual number
        ("slots", "i8"),  # that had any request
        ("learns", "?"),
        ("observed", *_BY_CLASS),  # the requests that were put down to each weight
        ("exposure", *_BY_CLASS),  # those that a weight of 1 would have predicted
        ("class_counts", *_BY_CLASS),
        ("all_counts", "f8", (TIME_SCALES,)),
        ("inflation", "f8", (TIME_SCALES,)),
        ("root_sum", "f8"),  # these three are for `_kept_after_shift`
        ("root_requests", "f8"),
        ("usual_root", "f8"),
    ],
    align=True,
)


def new_popularity(learns: bool) -> Records:
    popularity = np.zeros(1, POPULARITY)
    popularity["terms"], popularity["first_rate"] = 1 / TIME_SCALES, FIRST_RATE
    popularity["half_life"] = popularity["all_counts"] = popularity["inflation"] = 1
    popularity["learns"] = learns
    return popularity


@inner_kernel
def pooled_rate(popularity: Record, row: Record) -> float:
    rate = 0.0
    for scale in range(TIME_SCALES):
        rate += _term(popularity, row, scale)
    return rate


@inner_kernel
def fading(popularity: Record, row: Record) -> float:
    """The share of its pooled rate that an item loses with each request for other items."""
    lost, half_life = 0.0, popularity["half_life"]
    for scale in range(TIME_SCALES):
        lost += _term(popularity, row, scale) / half_life
        half_life *= SCALE_STEP
    return math.log(2) * lost / pooled_rate(popularity, row) if lost else 0.0


@inner_kernel
def level_of(count: float) -> int:
    level = 1
    for step in LEVEL_STEPS:
        level += int(count >= step)
    return level


@inner_kernel
def update(popularity: Record, table: ItemTable, news: Ints, requests: float) -> None:
    """Takes in what was `heard` of the rows in `news`, which came to `requests` requests."""
    popularity["slots"] += 1
    usual, slots = popularity["slot_requests"], popularity["slots"]
    popularity["slot_requests"] = usual = usual + (requests - usual) / min(slots, SLOT_MEMORY)
    items = len(table.rows) - table.spare[0]
    popularity["half_life"] = max(usual * SHORTEST_HALF_LIFE, items / HALF_LIVES_A_CATALOGUE)
    halvings = requests / popularity["half_life"]

    trusted = _kept_after_shift(popularity, table.rows, news, requests)
    if popularity["learns"] and trusted == 1:
        kept = min(slots / (slots + EARLY_SLOTS), math.exp(-halvings / WEIGHT_MEMORY))
        _learn(popularity, table.rows, news, requests, kept)
    inflation = popularity["inflation"]
    for scale in range(TIME_SCALES):
        inflation[scale] *= 2 ** min(halvings, MOST_HALVINGS) / trusted
        popularity["all_counts"][scale] += requests * inflation[scale]
        halvings /= SCALE_STEP
    if inflation[0] > _RESCALE_AT:
        _rescale(popularity, table.rows)
    for number in news:
        if table.rows[number]["heard"]:
            _count(popularity, table.rows[number])

    popularity["first_rate"] = 0.0
    for scale in range(TIME_SCALES):
        for group in range(CLASSES):
            observed = popularity["observed"][group, scale] + WEIGHT_PRIOR
            exposure = popularity["exposure"][group, scale] + WEIGHT_PRIOR * TIME_SCALES
            popularity["terms"][group, scale] = (
                observed / exposure / popularity["all_counts"][scale]
            )
        popularity["first_rate"] += popularity["terms"][SEEN_ONCE, scale] * inflation[scale]


@leaf_kernel
def add_up_classes(popularity: Record, rows: Records) -> None:
    """Sums each class's counts anew, after rows were forgotten or rescaled."""
    sums = popularity["class_counts"]
    for scale in range(TIME_SCALES):
        for group in range(CLASSES):
            sums[group, scale] = 0.0
    for number in range(len(rows)):
        for scale in range(TIME_SCALES):
            sums[rows[number]["popularity_class"], scale] += rows[number]["counts"][scale]


@inner_kernel
def _term(popularity: Record, row: Record, scale: int) -> float:
    return float(popularity["terms"][row["popularity_class"], scale] * row["counts"][scale])


@inner_kernel
def _kept_after_shift(popularity: Record, rows: Records, news: Ints, requests: float) -> float:
    """The weight that earlier counts keep: 1, unless the popular items have changed at once.

    It follows the mean square root of the rates that the requested items had been given. The root
    keeps the few most popular items from deciding it.
    """
    root_sum = popularity["root_sum"]
    for number in news:
        root_sum += math.sqrt(pooled_rate(popularity, rows[number])) * rows[number]["heard"]
    # A crawler adds requests for unknown items, but takes none from the popular ones.
    popularity["root_requests"] += min(requests, popularity["slot_requests"])
    popularity["root_sum"] = root_sum
    if popularity["root_requests"] < SHIFT_REQUESTS:
        return 1.0
    mean, limit = root_sum / popularity["root_requests"], popularity["usual_root"] * SHIFT_FALL
    popularity["root_sum"] = popularity["root_requests"] = 0.0
    popularity["usual_root"] += (mean - popularity["usual_root"]) / SHIFT_MEMORY
    return float(max((mean / limit) ** 2, LEAST_KEPT)) if mean < limit else 1.0


@inner_kernel
def _learn(popularity: Record, rows: Records, news: Ints, requests: float, kept: float) -> None:
    """Shares each item's new requests among the time scales, as they predicted them."""
    observed, exposure = popularity["observed"], popularity["exposure"]
    for group in range(CLASSES):
        for scale in range(TIME_SCALES):
            share = popularity["class_counts"][group, scale] / popularity["all_counts"][scale]
            observed[group, scale] *= kept
            exposure[group, scale] = exposure[group, scale] * kept + requests * share
    for number in news:
        row = rows[number]
        rate = pooled_rate(popularity, row)
        if rate > 0:
            each = row["heard"] / rate
            for scale in range(TIME_SCALES):
                observed[row["popularity_class"], scale] += each * _term(popularity, row, scale)


@inner_kernel
def _count(popularity: Record, row: Record) -> None:
    """Adds what was heard to the row's counts, and moves it to the class that they now give."""
    counts, sums, inflation = row["counts"], popularity["class_counts"], popularity["inflation"]
    for scale in range(TIME_SCALES):
        left = sums[row["popularity_class"], scale] - counts[scale]
        sums[row["popularity_class"], scale] = max(left, 0.0)
        counts[scale] += row["heard"] * inflation[scale]
    ever = counts[TIME_SCALES - 1] / inflation[TIME_SCALES - 1]
    lately = counts[LATELY_SCALE] / inflation[LATELY_SCALE] / ever
    group = level_of(ever) * RECENCIES
    for step in LATELY_STEPS:
        group += int(lately > step)
    for scale in range(TIME_SCALES):
        sums[group, scale] += counts[scale]
    row["popularity_class"], row["heard"] = group, 0.0


@inner_kernel
def _rescale(popularity: Record, rows: Records) -> None:
    inflation = popularity["inflation"]
    for number in range(len(rows)):
        for scale in range(TIME_SCALES):
            count = rows[number]["counts"][scale] / inflation[scale]
            rows[number]["counts"][scale] = count if count > _NEGLIGIBLE else 0.0
    for scale in range(TIME_SCALES):
        popularity["all_counts"][scale] /= inflation[scale]
        inflation[scale] = 1.0
    add_up_classes(popularity, rows)
