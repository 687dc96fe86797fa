"""Learns how likely each item is to be one site's next request. See `PlainOwnRates`.

The rate has two terms: the pooled rate times a multiplier, and the chance of a repeat. Both are
read from tables, by the level of the site's own count of the item, and by the pooled rate or the
item's age. Each request is shared between the two cells as they predicted it. A cell's value is
what it has so observed over what it was exposed to. Time is counted in the site's own requests.

An item's exposure is added up when it is asked for, and for all items in one pass before a fit.
"""

import math

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import (
    AGES,
    BANDS,
    BANDS_BELOW_ONE,
    LEAST_SHARE,
    LEAST_STAY,
    LEVELS,
    MULTIPLIER_EVIDENCE,
    MULTIPLIER_PRIOR,
    OWN_HALF_LIFE,
    OWN_MEMORY,
    REFIT_GROWTH,
    REFIT_ROWS_A_REQUEST,
    REPEAT_EVIDENCE,
    REPEAT_PLATEAU,
    REPEAT_PRIOR,
    TYPICAL_AGE,
)
from edgeflock.agents.policies.flock_cache.popularity import level_of, pooled_rate
from edgeflock.agents.policies.flock_cache.table import NO_ITEM, ItemTable, Record, Records
from edgeflock.model.kernel import inner_kernel, leaf_kernel

_BY_BAND, _BY_AGE = ("f8", (LEVELS, BANDS)), ("f8", (LEVELS, AGES))
OWN_RATES = np.dtype(
    [
        ("clock", "i8"),  # the site's requests so far
        ("fitted_at", "i8"),
        ("learns", "?"),
        ("multiplier", *_BY_BAND),
        ("multiplier_observed", *_BY_BAND),
        ("multiplier_exposure", *_BY_BAND),
        ("repeat", *_BY_AGE),  # the chance at one age
        ("repeats_ahead", *_BY_AGE),  # its mean from that age on, over the best stay in the cache
        ("repeat_observed", *_BY_AGE),
        ("repeat_exposure", *_BY_AGE),
    ],
    align=True,
)


def new_own_rates(learns: bool) -> Records:
    own = np.zeros(1, OWN_RATES)
    own["learns"] = learns
    set_values(own[0], 0, 1.0)
    return own


@inner_kernel
def own_rate(own: Record, popularity: Record, row: Record, rate: float, burst: float) -> float:
    """For an item of pooled `rate`. Its repeats count `burst` times."""
    steady = rate * own["multiplier"][row["own_level"], _band(popularity, rate)]
    age = _bit_length(own["clock"] - row["last_request"], AGES - 1)
    return float(steady + burst * own["repeats_ahead"][row["own_level"], age])


@inner_kernel
def record(
    own: Record, popularity: Record, row: Record, count: int, rate: float, share: float
) -> None:
    """Notes a request, and shares it between the terms as they predicted it."""
    level, band = row["own_level"], _band(popularity, rate)
    age = _bit_length(own["clock"] - row["last_request"], AGES - 1)
    steady, repeat = rate * own["multiplier"][level, band], own["repeat"][level, age]
    if steady + repeat > 0:
        own["multiplier_observed"][level, band] += steady / (steady + repeat)
        own["repeat_observed"][level, age] += repeat / (steady + repeat)
    own["clock"] += 1
    _expose(own, row)
    half_life = OWN_HALF_LIFE * popularity["half_life"] * max(share, LEAST_SHARE)
    kept = 0.5 ** ((own["clock"] - row["last_request"]) / half_life)
    row["own_count"] = row["own_count"] * kept + count
    row["last_request"], row["own_level"] = own["clock"], level_of(row["own_count"])


@inner_kernel
def fit_is_due(own: Record, table: ItemTable) -> bool:
    items = len(table.rows) - table.spare[0]
    enough = min(own["clock"] * REFIT_GROWTH, items / REFIT_ROWS_A_REQUEST)
    return bool(own["learns"] and own["clock"] - own["fitted_at"] > enough)


@inner_kernel
def fit(own: Record, popularity: Record, rows: Records, held: int, share: float) -> None:
    """Brings every item's exposure up to date, and sets the tables from the evidence."""
    elapsed = own["clock"] - own["fitted_at"]
    for number in range(len(rows)):
        row = rows[number]
        if row["item"] != NO_ITEM:
            rate = pooled_rate(popularity, row)
            own["multiplier_exposure"][row["own_level"], _band(popularity, rate)] += rate * elapsed
            _expose(own, row)
    own["fitted_at"] = own["clock"]
    memory = OWN_MEMORY * popularity["half_life"] * max(share, LEAST_SHARE)
    # Before the first reports there is no half-life to go by.
    set_values(own, held, math.exp(-elapsed / memory) if popularity["slots"] else 1.0)


@leaf_kernel
def set_values(own: Record, held: int, kept: float) -> None:
    """Sets each cell from its evidence and its prior. The evidence then keeps the weight `kept`."""
    for level in range(LEVELS):
        observed, exposure = own["multiplier_observed"][level], own["multiplier_exposure"][level]
        for band in range(BANDS):
            requests = observed[band] + MULTIPLIER_PRIOR * MULTIPLIER_EVIDENCE
            own["multiplier"][level, band] = requests / (exposure[band] + MULTIPLIER_EVIDENCE)
            observed[band], exposure[band] = observed[band] * kept, exposure[band] * kept
    for level in range(1, LEVELS):
        observed, exposure = own["repeat_observed"][level], own["repeat_exposure"][level]
        for age in range(AGES):
            prior = REPEAT_PRIOR * level / ((1 << age) + REPEAT_PLATEAU)
            requests = observed[age] + REPEAT_EVIDENCE
            own["repeat"][level, age] = requests / (exposure[age] + REPEAT_EVIDENCE / prior)
            observed[age], exposure[age] = observed[age] * kept, exposure[age] * kept
        for age in range(AGES):
            own["repeats_ahead"][level, age] = _best_mean(own, level, age, 1 + held * LEAST_STAY)


@inner_kernel
def _best_mean(own: Record, level: int, age_class: int, least_stay: float) -> float:
    """The mean chance of a repeat from an age on, over whichever stay makes that highest.

    This is a Gittins index. Where repeats come late, as in a loop, it keeps an item until then.
    """
    start = TYPICAL_AGE * (1 << age_class) if age_class else 0.0
    age, hits, best = start, 0.0, 0.0
    for cell in range(age_class, AGES):
        end, chance = float(1 << cell), own["repeat"][level, cell]
        if age < start + least_stay <= end:
            best = (hits + chance * (start + least_stay - age)) / least_stay
        if end > start + least_stay and end > 2 * own["fitted_at"]:
            break  # The site has not run for long enough to know of later ages.
        age, hits = end, hits + chance * (end - age)
        if end > start + least_stay:
            best = max(best, hits / (end - start))
    return best


@inner_kernel
def _expose(own: Record, row: Record) -> None:
    """Adds the time that the item has spent at each age, since that was last counted."""
    if row["own_level"]:
        age = max(own["fitted_at"] - row["last_request"], 0)
        end, cell = own["clock"] - row["last_request"], _bit_length(age, AGES - 1)
        while age < end:
            until = min(end, 1 << cell) if cell < AGES - 1 else end
            own["repeat_exposure"][row["own_level"], cell] += until - age
            age, cell = until, cell + 1


@inner_kernel
def _band(popularity: Record, rate: float) -> int:
    return _bit_length(rate * popularity["half_life"] * (1 << BANDS_BELOW_ONE), BANDS - 1)


@inner_kernel
def _bit_length(number: float, most: int) -> int:
    """The binary digits of `number`'s whole part, up to `most`."""
    return min(math.frexp(number)[1], most) if number >= 1 else 0
