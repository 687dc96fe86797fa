"""Learns how likely each item is to be asked for next, from the counts that sites pool."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock_cache.shift import ShiftDetector
from edgeflock.agents.policies.flock_cache.table import TIME_SCALES, ItemArrays, Row
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel

LEVELS = 10
GROUPS = LEVELS * 4
_SEEN_ONCE = 7
"""The group of an item that was just asked for, for the first time."""
_SCALE_STEP = 4.0
"""Each time scale's half-life over that of the one before."""
_RESCALE_AT = 2.0**40


class Rates(NamedTuple):
    """What turns a row's `counts` into a rate, during one slot."""

    terms: Floats
    """`[group, time scale]`: what each count is multiplied by."""
    inflation: Floats
    """What the counts of each time scale are stored multiplied by."""
    first: float
    """The rate of an item after its first request."""
    half_life: float
    """Of the shortest time scale, in pooled requests."""


class Popularity:
    """An item's rate is a weighted sum of its shares of the requests, at several time scales.

    Time is counted in pooled requests, and a rate is a chance for each of them. Items are grouped
    by how often and how lately they were asked for. Each group's weights are fitted to what its
    items went on to get, by online expectation-maximization of a Poisson likelihood.

    Counts never decay in place. Later requests count for more instead, by `inflation`, so that a
    slot costs time only for the items that were asked for in it.
    """

    def __init__(self, learn: bool) -> None:
        self._learn = learn
        self._weights = np.full((GROUPS, TIME_SCALES), 1 / TIME_SCALES)
        self._got, self._expected, self._group_counts = np.zeros((3, GROUPS, TIME_SCALES))
        self._inflation = np.ones(TIME_SCALES)
        self._all_counts = np.ones(TIME_SCALES)
        self._shifts = ShiftDetector()
        self._slots = 0
        self._slot_requests = 0.0
        self.rates = Rates(self._weights.copy(), np.ones(TIME_SCALES), 1 / 1024, 1.0)

    def update(self, table: ItemArrays, requests: float, items: int) -> None:
        """Takes in `table.heard`, which `requests` requests made. The table knows `items` items."""
        if not requests:
            return
        rows = np.flatnonzero(table.heard > 0)
        self._slots += 1
        self._slot_requests += (requests - self._slot_requests) / min(self._slots, 64)
        half_life = max(self._slot_requests * 0.5, items / 64)
        rate = np.empty(len(rows))
        pooled_rates(table, rows, self.rates.terms, rate)
        # A crawler adds requests for unknown items, but takes none from the popular ones.
        trusted = self._shifts.kept(rate, table.heard[rows], min(requests, self._slot_requests))
        if self._learn and trusted == 1:
            # Early guesses are soon outweighed, and later the memory is 100 half-lives.
            kept = min(
                self._slots / (self._slots + 3),
                np.exp(-requests / half_life / 100),
            )
            self._got *= kept
            self._expected *= kept
            self._expected += requests * self._group_counts / self._all_counts
            _attribute(table, rows, rate, self.rates.terms, self._got)
            self._weights = (self._got + 0.1) / (self._expected + 0.1 * TIME_SCALES)
        half_lives = requests / half_life / _SCALE_STEP ** np.arange(TIME_SCALES)
        self._inflation *= 2 ** np.minimum(half_lives, 20) / trusted
        self._all_counts += requests * self._inflation
        if self._inflation[0] > _RESCALE_AT:
            self._rescale(table)
        _count(table, rows, self._inflation, self._group_counts)
        terms = self._weights / self._all_counts
        first = float(terms[_SEEN_ONCE] @ self._inflation)
        self.rates = Rates(terms, self._inflation.copy(), first, half_life)

    def recount(self, table: ItemArrays) -> None:
        """Adds up each group's counts anew, after rows were forgotten."""
        self._group_counts[:] = 0
        _add_up(table, self._group_counts)

    def _rescale(self, table: ItemArrays) -> None:
        counts = table.rows["counts"] / self._inflation
        # Numbers near the smallest float are slow to multiply.
        table.rows["counts"] = np.where(counts > 1e-12, counts, 0)
        self._all_counts /= self._inflation
        self._inflation[:] = 1
        self.recount(table)


@inner_kernel
def pooled_rate(row: Row, terms: Floats) -> float:
    rate = 0.0
    for scale in range(TIME_SCALES):
        rate += terms[row["group"], scale] * row["counts"][scale]
    return rate


@inner_kernel
def fading(row: Row, rates: Rates) -> float:
    """The share of its pooled rate that an item loses with each request for other items."""
    lost = 0.0
    for scale in range(TIME_SCALES):
        lost += rates.terms[row["group"], scale] * row["counts"][scale] / _SCALE_STEP**scale
    return float(np.log(2) * lost / rates.half_life / max(pooled_rate(row, rates.terms), 1e-30))


@inner_kernel
def count_level(count: float) -> int:
    """1 for about one request, 2 for up to 1.7, and so on in growing steps to 9."""
    level = 1
    for step in (1.2, 1.7, 2.4, 3.5, 5.5, 9.0, 18.0, 50.0):
        level += count >= step
    return level


@leaf_kernel
def pooled_rates(table: ItemArrays, rows: Ints, terms: Floats, rate: Floats) -> None:
    for entry in range(len(rows)):
        rate[entry] = pooled_rate(table.rows[rows[entry]], terms)


@leaf_kernel
def _attribute(table: ItemArrays, rows: Ints, rate: Floats, terms: Floats, got: Floats) -> None:
    """Shares each item's new requests among the time scales, as they predicted them."""
    for entry in range(len(rows)):
        row = table.rows[rows[entry]]
        if rate[entry] > 0:
            each = table.heard[rows[entry]] / rate[entry]
            for scale in range(TIME_SCALES):
                got[row["group"], scale] += each * terms[row["group"], scale] * row["counts"][scale]


@leaf_kernel
def _count(table: ItemArrays, rows: Ints, inflation: Floats, group_counts: Floats) -> None:
    for number in rows:
        row = table.rows[number]
        counts = row["counts"]
        for scale in range(TIME_SCALES):
            left = group_counts[row["group"], scale] - counts[scale]
            group_counts[row["group"], scale] = max(left, 0.0)
            counts[scale] += table.heard[number] * inflation[scale]
        ever = counts[TIME_SCALES - 1] / inflation[TIME_SCALES - 1]
        lately = counts[2] / inflation[2] / ever
        row["group"] = 4 * count_level(ever) + (lately > 0.25) + (lately > 0.6) + (lately > 0.88)
        for scale in range(TIME_SCALES):
            group_counts[row["group"], scale] += counts[scale]
        table.heard[number] = 0


@leaf_kernel
def _add_up(table: ItemArrays, group_counts: Floats) -> None:
    for number in range(len(table.rows)):
        row = table.rows[number]
        for scale in range(TIME_SCALES):
            group_counts[row["group"], scale] += row["counts"][scale]
