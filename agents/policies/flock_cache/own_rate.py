"""Learns how likely each item is to be asked for next at one site."""

import math
from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock_cache.popularity import LEVELS, Rates, count_level, pooled_rate
from edgeflock.agents.policies.flock_cache.table import ItemArrays, Row
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel

AGES = 32
BANDS = 14
VALUE, GOT, EXPECTED, AHEAD = range(4)
NOW, COUNTED = range(2)


class OwnRates(NamedTuple):
    """A site's rate for an item: its pooled rate times `multiplier`, plus the chance of a `repeat`.

    Time is counted in the site's own requests. Each table has the planes `VALUE`, and `GOT` and
    `EXPECTED`, whose ratio the value is: requests attributed to a cell, and its exposure to them.
    """

    multiplier: Floats
    """`[plane, level of the own count, band of the pooled rate]`."""
    repeat: Floats
    """`[plane, level of the own count, binary digits of the age]`. `AHEAD` is a mean from there."""
    forecast_weight: Floats
    """`[plane]`: the weight of a third term, the forecaster's, if one is used."""
    clock: Ints
    """`NOW`, and the time up to which exposure is `COUNTED` for every item."""


def new_own_rates() -> OwnRates:
    own = OwnRates(
        np.zeros((3, LEVELS, BANDS)),
        np.zeros((4, LEVELS, AGES)),
        np.zeros(3),
        np.zeros(2, np.int64),
    )
    fit(own, 1.0)
    return own


@inner_kernel
def digits(number: float, most: int) -> int:
    """The binary digits of `number`'s whole part, up to `most`."""
    return min(math.frexp(number)[1], most) if number >= 1 else 0


@inner_kernel
def band(rate: float, rates: Rates) -> int:
    return digits(rate * rates.half_life * 256, BANDS - 1)


@inner_kernel
def steady_rate(own: OwnRates, row: Row, rate: float, rates: Rates) -> float:
    """The part of the site's rate that follows from the pooled `rate`."""
    return float(rate * own.multiplier[VALUE, row["level"], band(rate, rates)])


@inner_kernel
def own_rate(own: OwnRates, row: Row, rate: float, rates: Rates) -> float:
    age = digits(own.clock[NOW] - row["last"], AGES - 1)
    repeat = own.repeat[AHEAD, row["level"], age]
    return float(
        steady_rate(own, row, rate, rates) + repeat + own.forecast_weight[VALUE] * row["forecast"]
    )


@inner_kernel
def record(
    own: OwnRates, row: Row, count: int, rate: float, rates: Rates, half_life: float
) -> None:
    """Notes a request, and shares it among the terms as they predicted it."""
    level, age = row["level"], digits(own.clock[NOW] - row["last"], AGES - 1)
    steady, repeat = steady_rate(own, row, rate, rates), own.repeat[VALUE, level, age]
    forecast = own.forecast_weight[VALUE] * row["forecast"]
    whole = steady + repeat + forecast
    if whole > 0:
        own.multiplier[GOT, level, band(rate, rates)] += steady / whole
        own.repeat[GOT, level, age] += repeat / whole
        own.forecast_weight[GOT] += forecast / whole
    own.clock[NOW] += 1
    _expose(own, row)
    row["own_count"] = (
        row["own_count"] * 0.5 ** ((own.clock[NOW] - row["last"]) / half_life) + count
    )
    row["last"], row["level"] = own.clock[NOW], count_level(row["own_count"])


@inner_kernel
def _expose(own: OwnRates, row: Row) -> None:
    """Adds the time that the item has spent at each age, since that was last counted."""
    if row["level"]:
        age, end = max(own.clock[COUNTED] - row["last"], 0), own.clock[NOW] - row["last"]
        cell = digits(age, AGES - 1)
        while age < end:
            until = min(end, 1 << cell) if cell < AGES - 1 else end
            own.repeat[EXPECTED, row["level"], cell] += until - age
            age, cell = until, cell + 1


@leaf_kernel
def count_exposure(own: OwnRates, table: ItemArrays, rates: Rates) -> None:
    """Brings `EXPECTED` up to date, in one pass over the table."""
    elapsed = own.clock[NOW] - own.clock[COUNTED]
    for number in range(len(table.rows)):
        row = table.rows[number]
        if row["item"] >= 0:
            rate = pooled_rate(row, rates.terms)
            own.multiplier[EXPECTED, row["level"], band(rate, rates)] += rate * elapsed
            own.forecast_weight[EXPECTED] += row["forecast"] * elapsed
            _expose(own, row)
    own.clock[COUNTED] = own.clock[NOW]


@leaf_kernel
def fit(own: OwnRates, ahead: float) -> None:
    """Sets the values, each shrunk toward a prior. `AHEAD` is over the next `ahead` requests."""
    multiplier, repeat = own.multiplier, own.repeat
    own.forecast_weight[VALUE] = (own.forecast_weight[GOT] + 1) / (
        own.forecast_weight[EXPECTED] + 4
    )
    for level in range(LEVELS):
        for cell in range(BANDS):
            multiplier[VALUE, level, cell] = (multiplier[GOT, level, cell] + 3.2) / (
                multiplier[EXPECTED, level, cell] + 4
            )
        for cell in range(AGES if level else 0):
            prior = 0.01 * level / ((1 << cell) + 8)
            repeat[VALUE, level, cell] = (repeat[GOT, level, cell] + 0.3) / (
                repeat[EXPECTED, level, cell] + 0.3 / prior
            )
        for first in range(AGES if level else 0):
            age = 0.7 * (1 << first) if first else 0.0
            end, cell, total = age + ahead, first, 0.0
            while age < end:
                until = min(end, 1 << cell) if cell < AGES - 1 else end
                total += (until - age) * repeat[VALUE, level, cell]
                age, cell = until, cell + 1
            repeat[AHEAD, level, first] = total / ahead
