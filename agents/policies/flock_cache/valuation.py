"""What a copy of an item is worth to the network, given the copies that others hold."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock_cache.own_rate import OwnRates, own_rate
from edgeflock.agents.policies.flock_cache.popularity import Rates, fading, pooled_rate
from edgeflock.agents.policies.flock_cache.profiles import (
    BY_BYTE,
    BY_REQUEST,
    LEAST_SIZE,
    PROFILE,
    surplus,
)
from edgeflock.agents.policies.flock_cache.table import ItemArrays
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel

REMEMBERED = 256


class Costs(NamedTuple):
    """The score's two parts, `BY_BYTE` and `BY_REQUEST`, among a site and its nearby sites."""

    me: int
    serving: Floats
    """`[part, holder, asker]`."""
    origin: Floats
    """`[part]`."""
    fetching: Floats
    """What this site pays for a unit of size from each holder, when it fetches ahead."""
    share: Floats
    """Each site's share of the requests."""
    profiles: Floats
    """Each site's, as last reported."""
    known_holders: Ints
    known_savings: Floats
    """`[entry, part, own or peers']`: `_savings` of the sets of holders that came up lately."""
    nearest: Floats
    """Working space, a number for each site."""


class ValueInputs(NamedTuple):
    """All that the worth of a copy depends on."""

    table: ItemArrays
    rates: Rates
    own: OwnRates
    costs: Costs


@inner_kernel
def current_rate(inputs: ValueInputs, number: int) -> float:
    """The pooled rate, raised by this site's requests that no report has carried yet."""
    unreported = inputs.table.asked[number] * inputs.rates.first
    return float(pooled_rate(inputs.table.rows[number], inputs.rates.terms) + unreported)


@inner_kernel
def update_savings(inputs: ValueInputs, number: int, rivals: int) -> None:
    """Notes what a copy here saves a byte: for each unit of own rate, and of pooled rate.

    The primary holder reckons as if it had the only copy. Any other counts on all the copies that
    were announced, and on those that `rivals` are about to fetch.
    """
    row, costs = inputs.table.rows[number], inputs.costs
    holders = 0 if row["primary"] == costs.me else (row["holders"] | rivals) & ~(1 << costs.me)
    saved = costs.known_savings[_savings(costs, holders)]
    size = max(row["size"], LEAST_SIZE)
    row["own_saving"] = saved[BY_BYTE, 0] + saved[BY_REQUEST, 0] / size
    row["peer_saving"] = saved[BY_BYTE, 1] + saved[BY_REQUEST, 1] / size


@inner_kernel
def worth(inputs: ValueInputs, number: int) -> float:
    """What a copy saves for each byte and pooled request, as of the last `update_savings`."""
    row, rate = inputs.table.rows[number], current_rate(inputs, number)
    own = own_rate(inputs.own, row, rate, inputs.rates)
    return float(own * row["own_saving"] + rate * row["peer_saving"])


@inner_kernel
def worth_at_most(inputs: ValueInputs, number: int) -> float:
    """A quick bound on `worth`, which needs no `update_savings`."""
    row, rate, costs = inputs.table.rows[number], current_rate(inputs, number), inputs.costs
    saving = costs.origin[BY_BYTE] + costs.origin[BY_REQUEST] / max(row["size"], LEAST_SIZE)
    return float(
        saving * (rate + own_rate(inputs.own, row, rate, inputs.rates) * costs.share[costs.me])
    )


@inner_kernel
def fetch_charge(inputs: ValueInputs, number: int) -> float:
    """The price of fetching a byte ahead, spread over the time for which that is a gain.

    The gain ends when the item fades, or at a request that would bring it anyway: the site's own
    or, if no site holds the item, that of any site which would keep it.
    """
    row, costs = inputs.table.rows[number], inputs.costs
    price = costs.origin[BY_BYTE]
    if price == 0:
        return 0.0
    rate = current_rate(inputs, number)
    asked = own_rate(inputs.own, row, rate, inputs.rates) * costs.share[costs.me]
    for site in range(len(costs.share)):
        if row["holders"] >> site & 1:
            price = min(price, costs.fetching[site])
        elif not row["holders"] and site != costs.me:
            keeps = surplus(costs.profiles[site], rate + inputs.rates.first, row["size"]) > 0
            asked += rate * costs.share[site] * keeps
    return float(price * (asked + fading(row, inputs.rates)))


@inner_kernel
def _savings(costs: Costs, holders: int) -> int:
    """The entry of `known_savings` with what a copy here saves, beside copies at `holders`."""
    entry = (holders * -0x61C8864680B583EB >> 56) & (REMEMBERED - 1)
    if costs.known_holders[entry] == holders:
        return entry
    costs.known_holders[entry] = holders
    nearest, sites = costs.nearest, len(costs.share)
    for part in range(2):
        own = everyone = 0.0
        if costs.origin[part] > 0:
            serving = costs.serving[part]
            for asker in range(sites):
                nearest[asker] = costs.origin[part]
            for holder in range(sites):
                if holders >> holder & 1:
                    for asker in range(sites):
                        cost = serving[holder, asker]
                        nearest[asker] = cost if cost < nearest[asker] else nearest[asker]
            for asker in range(sites):
                saved = costs.share[asker] * max(nearest[asker] - serving[costs.me, asker], 0.0)
                everyone += saved
                own = saved if asker == costs.me else own
        costs.known_savings[entry, part, 0] = own
        costs.known_savings[entry, part, 1] = everyone - own
    return entry


def sole_saving(costs: Costs) -> Floats:
    """For each part, what the only copy of an item saves at this site, for each pooled request."""
    return np.maximum(costs.origin[:, None] - costs.serving[:, costs.me], 0) @ costs.share


def new_costs(me: int, sites: int) -> Costs:
    """Costs of 0, and equal shares."""
    return Costs(
        me,
        np.zeros((2, sites, sites)),
        np.zeros(2),
        np.zeros(sites),
        np.full(sites, 1 / sites),
        np.zeros((sites, PROFILE)),
        np.full(REMEMBERED, -1),
        np.zeros((REMEMBERED, 2, 2)),
        np.zeros(sites),
    )
