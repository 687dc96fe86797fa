"""Combines several forecasts of each zone's demand, with weights learnt from their past errors.

Each component forecast gives an item's share of a zone's requests. The blend is their weighted sum,
times the requests expected of the zone. When a slot has passed, `Blend.learn` adds the components'
errors to the normal equations of a least-squares fit, in which older slots fade, and solves again
for weights that are not negative. A prior worth a few requests decides while there is no evidence.
Only those equations and the weights are kept, so the state does not grow with the run.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgeflock.agents.forecast.factors import descend
from edgeflock.agents.forecast.sparse import rounded
from edgeflock.agents.numbering import places
from edgeflock.model.arrays import Floats, Ints, Rows, floats
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import inner_kernel, kernel

COMPONENTS = {
    "zone": 0.1,
    "factors": 0.15,
    "site": 0.1,
    "site, long run": 0.15,
    "site, since a change point": 0.25,
    "site, recent": 0.1,
    "site, last slot": 0.05,
    "pool": 0.04,
    "pool, last slot": 0.01,
    "any item": 0.05,
}
"""Each component forecast, and its weight before there is any evidence."""
_PRIOR = floats(list(COMPONENTS.values()))
_WIDTH = len(COMPONENTS)
# How many requests' worth of evidence that is.
_PRIOR_REQUESTS = 10.0
_PRIOR_GRAM, _PRIOR_TARGET = (
    _PRIOR_REQUESTS * per_request for per_request in (np.eye(2 * _WIDTH), np.tile(_PRIOR, 2))
)
# What a slot's errors weigh beside the next one's.
_MEMORY = 0.95
# An item that the site has been asked for this often is half way from rare to popular.
_HALF_POPULAR = 4.0


class ComponentForecasts(NamedTuple):
    """The forecasts that are blended: each gives an item's share of a zone's requests."""

    zones: Ints
    items: Ints
    own: Rows
    """For each item, the zones that have asked for it, and its share there."""
    zone_factors: Floats
    item_factors: Floats
    """The product of these two is the component `factors`."""
    common: Floats
    """For each item, the other components, which are the same for all zones."""
    popular: Floats
    """For each item, from 0 to 1."""


def popularity(requests: Floats) -> Floats:
    return requests / (requests + _HALF_POPULAR)


@dataclass
class Blend:
    """The weights of the component forecasts.

    They are fitted by non-negative least squares, each error relative to its Poisson variance.
    One request for an item says little and a hundred say much, so there are two rows of weights:
    for rare items and for popular ones. Each item's own lie between them.
    """

    weights: Floats = field(default_factory=lambda: np.array([_PRIOR, _PRIOR]))
    gram: Floats = field(default_factory=lambda: np.zeros((2 * len(_PRIOR), 2 * len(_PRIOR))))
    target: Floats = field(default_factory=lambda: np.zeros(2 * len(_PRIOR)))

    def learn(self, components: ComponentForecasts, actual: Demand) -> None:
        """Refits the weights, now that the slot which `components` were made for has passed."""
        zone, item = places(components.zones, actual.zone), places(components.items, actual.item)
        volume = floats(np.bincount(zone + 1, actual.count, len(components.zones) + 1)[1:])
        known = ((zone >= 0) & (item >= 0)).nonzero()[0]
        counts = Rows.of(len(components.items), item[known], zone[known], actual.count[known])
        self.gram *= _MEMORY
        self.target *= _MEMORY
        _add_errors(components, volume, counts, _PRIOR, self.gram, self.target)
        descend(self.gram + _PRIOR_GRAM, self.target + _PRIOR_TARGET, self.weights.reshape(-1), 100)


@dataclass
class VolumeForecast:
    """Forecasts a slot's number of requests, between the mean and the last slot's number."""

    mean: float = 0.0
    deviation: float = 0.0
    covariance: float = 0.0
    variance: float = 0.0

    def learn(self, requests: float) -> None:
        self.covariance = _MEMORY * self.covariance + self.deviation * (requests - self.mean)
        self.variance = _MEMORY * self.variance + self.deviation**2

    def predict(self, mean: float, last: float) -> float:
        self.mean, self.deviation = mean, last - mean
        # Chance alone makes deviations whose square is about the mean. They should teach nothing.
        slope = self.covariance / (self.variance + 4 * mean)
        # Short of 1, so that one silent slot does not empty the forecast.
        return mean + min(max(slope, 0), 0.95) * self.deviation


def expected(components: ComponentForecasts, weights: Floats, volume: Floats, cells: int) -> Demand:
    """The blend, for zones that make `volume` requests, in about `cells` cells and one an item."""
    zone, item, count = _blended_cells(components, weights, volume, cells)
    count = rounded(count)
    demand = Demand(components.zones[zone], components.items[item], count)
    return demand if np.count_nonzero(count > 0) == len(count) else demand.where(count > 0)


@inner_kernel
def _component_shares(components: ComponentForecasts, item: int, shares: Floats) -> None:
    """Writes each zone's component forecasts for `item` into its row of `shares`."""
    for zone in range(len(shares)):
        fitted = 0.0
        for k in range(components.item_factors.shape[1]):
            fitted += components.zone_factors[zone, k] * components.item_factors[item, k]
        shares[zone, 0], shares[zone, 1] = 0.0, fitted
        for component in range(_WIDTH - 2):
            shares[zone, 2 + component] = components.common[item, component]
    for entry in range(components.own.start[item], components.own.start[item + 1]):
        shares[components.own.column[entry], 0] = components.own.value[entry]


@kernel
def _add_errors(
    components: ComponentForecasts,
    volume: Floats,
    actual: Rows,
    prior: Floats,
    gram: Floats,
    target: Floats,
) -> None:
    # With a constant width, and sums in arrays of its own, the compiler uses vectors.
    shares, count = np.zeros((len(volume), _WIDTH)), np.zeros(len(volume))
    products, weighted = np.zeros((_WIDTH, _WIDTH)), np.empty(_WIDTH)
    sums = np.empty((2, 2, _WIDTH, _WIDTH))
    for a in range(2 * _WIDTH):
        for b in range(2 * _WIDTH):
            sums[a // _WIDTH, b // _WIDTH, a % _WIDTH, b % _WIDTH] = gram[a, b]
    for item in range(len(components.items)):
        _component_shares(components, item, shares)
        for entry in range(actual.start[item], actual.start[item + 1]):
            count[actual.column[entry]] = actual.value[entry]
        popular, rare = components.popular[item], 1 - components.popular[item]
        for zone in range(len(volume)):
            variance = 1e-12
            for a in range(_WIDTH):
                variance += prior[a] * shares[zone, a]
            for a in range(_WIDTH):
                weighted[a] = shares[zone, a] / variance
            if count[zone]:
                for a in range(_WIDTH):
                    target[a] += rare * weighted[a] * count[zone]
                    target[_WIDTH + a] += popular * weighted[a] * count[zone]
                count[zone] = 0.0
            requests = volume[zone]
            for a in range(_WIDTH):
                scale = weighted[a] * requests
                for b in range(_WIDTH):
                    products[a, b] += scale * shares[zone, b]
        for a in range(_WIDTH):
            for b in range(_WIDTH):
                sums[0, 0, a, b] += rare * rare * products[a, b]
                sums[0, 1, a, b] += rare * popular * products[a, b]
                sums[1, 1, a, b] += popular * popular * products[a, b]
                products[a, b] = 0.0
    for a in range(_WIDTH):
        for b in range(_WIDTH):
            gram[a, b], gram[_WIDTH + a, _WIDTH + b] = sums[0, 0, a, b], sums[1, 1, a, b]
            gram[a, _WIDTH + b] = gram[_WIDTH + a, b] = sums[0, 1, a, b]


@kernel
def _blended_cells(
    components: ComponentForecasts, weights: Floats, volume: Floats, cells: int
) -> tuple[Ints, Ints, Floats]:
    """Where there are too many cells, an item's small ones are merged into a few of its zones.

    The zones are a systematic sample, so an item keeps its total, and a zone its own on average.
    """
    zones, items = len(volume), len(components.items)
    shares, count, weight = np.zeros((zones, _WIDTH)), np.zeros(zones), np.empty(_WIDTH)
    small = volume.sum() / cells if zones * items > cells else 0.0
    zone_of, item_of, count_of = [0][:0], [0][:0], [0.0][:0]
    for item in range(items):
        _component_shares(components, item, shares)
        merged, popular = 0.0, components.popular[item]
        for component in range(_WIDTH):
            weight[component] = (1 - popular) * weights[0, component]
            weight[component] += popular * weights[1, component]
        for zone in range(zones):
            total = 0.0
            for component in range(_WIDTH):
                total += volume[zone] * weight[component] * shares[zone, component]
            count[zone] = total
            merged += total if total < small else 0.0
        lump = merged / np.ceil(merged / small) if merged else 1.0
        # The sample starts at the same point in every slot, so that demand stays in its zones.
        carried = components.items[item] * 0.6180339887 % 1 * 0.998 + 0.001
        for zone in range(zones):
            if count[zone] < small:
                carried += count[zone] / lump
                count[zone] = np.floor(carried) * lump
                carried -= np.floor(carried)
            if count[zone]:
                zone_of.append(zone)
                item_of.append(item)
                count_of.append(count[zone])
    return np.array(zone_of), np.array(item_of), np.array(count_of)
