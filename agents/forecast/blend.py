"""Several guesses at what each zone will ask for, and the weights that have blended them best."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgeflock.agents.forecast.factors import descend
from edgeflock.agents.forecast.sparse import rounded
from edgeflock.agents.numbering import places
from edgeflock.model.arrays import Floats, Ints, Rows, floats
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel

GUESSES = {
    "zone": 0.1,
    "factors": 0.15,
    "site": 0.1,
    "site, long run": 0.15,
    "site, since a jump": 0.25,
    "site, lately": 0.1,
    "site, last slot": 0.05,
    "pool": 0.04,
    "pool, last slot": 0.01,
    "any item": 0.05,
}
"""Each guess, and its weight before there is any evidence."""
_PRIOR = floats(list(GUESSES.values()))
# How many requests' worth of evidence that is.
_PRIOR_REQUESTS = 10.0
# What a slot's errors weigh beside the next one's.
_MEMORY = 0.95
# An item that the site has been asked for this often is half way from rare to popular.
_HALF_POPULAR = 4.0


class Guesses(NamedTuple):
    """For each zone and item, guesses at the item's share of the zone's requests."""

    zones: Ints
    items: Ints
    own: Rows
    """For each item, the zones that have asked for it, and its share there."""
    zone_tastes: Floats
    item_tastes: Floats
    """The product of these two is the second guess."""
    common: Floats
    """For each item, the other guesses, which are the same for all zones."""
    popular: Floats
    """For each item, from 0 to 1."""


def popularity(requests: Floats) -> Floats:
    return requests / (requests + _HALF_POPULAR)


@dataclass
class Blend:
    """Non-negative least squares on past forecasts, each error relative to its Poisson variance.

    One request for an item says little and a hundred say much, so there are two rows of weights:
    for rare items and for popular ones. Each item's own lie between them.
    """

    weights: Floats = field(default_factory=lambda: np.array([_PRIOR, _PRIOR]))
    gram: Floats = field(default_factory=lambda: np.zeros((2 * len(_PRIOR), 2 * len(_PRIOR))))
    target: Floats = field(default_factory=lambda: np.zeros(2 * len(_PRIOR)))

    def learn(self, guesses: Guesses, came: Demand) -> None:
        """Refits the weights, now that the slot which `guesses` were for has passed."""
        zone, item = places(guesses.zones, came.zone), places(guesses.items, came.item)
        volume = floats(np.bincount(zone + 1, came.count, len(guesses.zones) + 1)[1:])
        known = (zone >= 0) & (item >= 0)
        counts = Rows.of(len(guesses.items), item[known], zone[known], came.count[known])
        self.gram *= _MEMORY
        self.target *= _MEMORY
        _add_errors(guesses, volume, counts, _PRIOR, self.gram, self.target)
        gram = self.gram + _PRIOR_REQUESTS * np.eye(len(self.gram))
        target = self.target + _PRIOR_REQUESTS * np.tile(_PRIOR, 2)
        descend(gram, target, self.weights.reshape(-1), 100)


@dataclass
class Volume:
    """Learns how far the next slot's number of requests follows the last slot, not the mean."""

    mean: float = 0.0
    swing: float = 0.0
    followed: float = 0.0
    swung: float = 0.0

    def learn(self, requests: float) -> None:
        self.followed = _MEMORY * self.followed + self.swing * (requests - self.mean)
        self.swung = _MEMORY * self.swung + self.swing**2

    def predict(self, mean: float, last: float) -> float:
        self.mean, self.swing = mean, last - mean
        # Chance alone makes swings whose square is about the mean. They should teach nothing.
        following = self.followed / (self.swung + 4 * mean)
        # Short of 1, so that one silent slot does not empty the forecast.
        return mean + min(max(following, 0), 0.95) * self.swing


def expected(guesses: Guesses, weights: Floats, volume: Floats, cells: int) -> Demand:
    """The blend, for zones that make `volume` requests, in about `cells` cells and one an item."""
    zone, item, count = _spread(guesses, weights, volume, cells)
    count = rounded(count)
    return Demand(guesses.zones[zone], guesses.items[item], count).where(count > 0)


@kernel
def _guess(guesses: Guesses, item: int, shares: Floats) -> None:
    """Writes each zone's guesses for `item` into its row of `shares`."""
    for zone in range(len(shares)):
        fitted = 0.0
        for k in range(guesses.item_tastes.shape[1]):
            fitted += guesses.zone_tastes[zone, k] * guesses.item_tastes[item, k]
        shares[zone, 0], shares[zone, 1] = 0.0, fitted
        for guess in range(guesses.common.shape[1]):
            shares[zone, 2 + guess] = guesses.common[item, guess]
    for entry in range(guesses.own.start[item], guesses.own.start[item + 1]):
        shares[guesses.own.column[entry], 0] = guesses.own.value[entry]


@kernel
def _add_errors(
    guesses: Guesses, volume: Floats, came: Rows, prior: Floats, gram: Floats, target: Floats
) -> None:
    width = len(prior)
    shares, count = np.zeros((len(volume), width)), np.zeros(len(volume))
    products = np.zeros((width, width))
    for item in range(len(guesses.items)):
        _guess(guesses, item, shares)
        for entry in range(came.start[item], came.start[item + 1]):
            count[came.column[entry]] = came.value[entry]
        popular, rare = guesses.popular[item], 1 - guesses.popular[item]
        for zone in range(len(volume)):
            variance = 1e-12
            for a in range(width):
                variance += prior[a] * shares[zone, a]
            for a in range(width):
                weighted = shares[zone, a] / variance
                target[a] += rare * weighted * count[zone]
                target[width + a] += popular * weighted * count[zone]
                weighted *= volume[zone]
                for b in range(width):
                    products[a, b] += weighted * shares[zone, b]
            count[zone] = 0.0
        for a in range(width):
            for b in range(width):
                gram[a, b] += rare * rare * products[a, b]
                gram[a, width + b] += rare * popular * products[a, b]
                gram[width + a, b] += rare * popular * products[a, b]
                gram[width + a, width + b] += popular * popular * products[a, b]
                products[a, b] = 0.0


@kernel
def _spread(
    guesses: Guesses, weights: Floats, volume: Floats, cells: int
) -> tuple[Ints, Ints, Floats]:
    """Where there are too many cells, an item's small ones are merged into a few of its zones.

    The zones are a systematic sample, so an item keeps its total, and a zone its own on average.
    """
    zones, items = len(volume), len(guesses.items)
    shares, count = np.zeros((zones, weights.shape[1])), np.zeros(zones)
    small = volume.sum() / cells if zones * items > cells else 0.0
    zone_of, item_of, count_of = [0][:0], [0][:0], [0.0][:0]
    for item in range(items):
        _guess(guesses, item, shares)
        merged, popular = 0.0, guesses.popular[item]
        for zone in range(zones):
            count[zone] = 0.0
            for guess in range(weights.shape[1]):
                weight = (1 - popular) * weights[0, guess] + popular * weights[1, guess]
                count[zone] += volume[zone] * weight * shares[zone, guess]
            if count[zone] < small:
                merged += count[zone]
        lump = merged / np.ceil(merged / small) if merged else 1.0
        # The sample starts at the same point in every slot, so that demand does not hop about.
        carried = guesses.items[item] * 0.6180339887 % 1 * 0.998 + 0.001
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
