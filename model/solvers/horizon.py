"""Estimates the demand of the coming slots, against which a one-time transfer is weighed.

A copy is paid for once and earns in every slot that it stays wanted, so a policy that looks at one
slot fetches too little. `Horizon.weigh` compares each slot's item shares with the last slot's and
with older ones, to tell lasting drift from noise. Slow drift gives a long horizon, and much noise a
heavily smoothed rate. It returns this slot's demand plus that rate for the rest of the horizon,
which a policy can treat as the demand of a single slot.
"""

from dataclasses import dataclass, field

import numpy as np

from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.pairs import first_of, pair, second_of

# The decay in each slot of the average of older shares, and of the summed similarities.
_AGEING = 0.7
_MEMORY = 0.95
# A smoothed demand keeps twice as many entries as the slot's own, and at least this many.
_ENTRIES = 512
_END = np.iinfo(np.int64).max


@dataclass
class Horizon:
    """Extends a slot's demand over a planning horizon, which is shorter the faster demand drifts.

    Call `weigh` once a slot. Each item's share of demand is modelled as an AR(1) process with
    coefficient ρ, observed with white noise. Noise lowers the autocorrelation equally at every
    lag, while drift lowers it more at longer lags, so the ratio of two lags gives ρ. The rest of
    the variance is noise, which sets the gain of the filter that smooths the rate.

    Thin counts overrate the items that happen to have been asked for. So while the item of a
    typical request has had only n requests, the horizon is at most 1 + n². From three requests on,
    which dense demand has in its first slot, that leaves the default horizon whole.
    """

    longest: float = 8.0
    """The horizon of demand that never drifts."""
    slots: float = field(init=False, default=1.0)
    """The horizon: how many slots of demand a transfer is weighed against, this one included."""
    rate: Demand = field(init=False, default_factory=Demand.of)
    """The demand expected in a later slot."""
    _last: Demand = field(init=False, default_factory=Demand.of)
    _older: Demand = field(init=False, default_factory=Demand.of)
    _similarity: Floats = field(init=False, default_factory=lambda: np.zeros(3))
    _gain: float = field(init=False, default=0.0)
    _evidence: float = field(init=False, default=0.0)
    """The requests so far for the item of a typical request: Σ count × share, over the slots."""

    def weigh(self, demand: Demand) -> Demand:
        """Learns from this slot's `demand`, and adds to it what is expected over the horizon."""
        keys = pair(ints(demand.item), demand.zone)
        if np.count_nonzero(keys[1:] <= keys[:-1]):
            # A user's forecaster may not have sorted it.
            demand = Demand.of(demand.zone, demand.item, demand.count)
        if len(demand):
            self._compare(demand)
        persistence, drift_to_noise = self._estimate()
        self.slots = min(1 / (1 - persistence * (1 - 1 / self.longest)), 1 + self._evidence**2)
        # A Kalman filter's gain: a running mean without drift, and the last slot without noise.
        variance = self._gain + drift_to_noise
        self._gain = variance / (variance + 1) if self._gain else float(len(demand) > 0)
        self.rate = _smooth(self.rate, demand, self._gain)
        return _weighted_sum(demand, 1, self.rate, self.slots - 1)

    def _compare(self, demand: Demand) -> None:
        item, count = _by_item(ints(demand.item), floats(demand.count))
        total = count.sum()
        shares = Demand(np.zeros(len(item), np.int64), item, count / total)
        self._evidence += float(count @ shares.count)
        if len(self._older):
            similarity = [_dot(shares, other) for other in (shares, self._last, self._older)]
            self._similarity = _MEMORY * self._similarity + total * floats(similarity)
        self._older = _smooth(self._older, self._last, 1 - _AGEING if len(self._older) else 1)
        self._last = shares

    def _estimate(self) -> tuple[float, float]:
        """ρ, and the variance that drift adds in a slot over the variance of the noise."""
        itself, last, older = self._similarity.tolist()
        if not itself:
            return 1.0, 0.0
        if not last or not older:
            return 0.0, 1.0
        kept = min(older / last, 1.0)
        persistence = kept / (1 - _AGEING + _AGEING * kept)
        signal = min(last / persistence, itself)
        return persistence, signal * (1 - persistence**2) / max(itself - signal, 1e-6 * itself)


def _dot(a: Demand, b: Demand) -> float:
    return float(_products(a.item, a.count, b.item, b.count).sum())


def _weighted_sum(a: Demand, of_a: float, b: Demand, of_b: float) -> Demand:
    return Demand(*_merge(*_columns(a), float(of_a), *_columns(b), float(of_b)))


def _columns(demand: Demand) -> tuple[Ints, Ints, Floats]:
    return ints(demand.zone), ints(demand.item), floats(demand.count)


def _smooth(old: Demand, new: Demand, gain: float) -> Demand:
    """An exponential moving average, cut to its largest entries. Ties keep the earlier entry."""
    mixed = _weighted_sum(old, 1 - gain, new, gain)
    excess = len(mixed) - max(2 * len(new), _ENTRIES)
    if excess <= 0:
        return mixed
    ranked = mixed.count.copy()
    ranked.partition(excess)
    keep = mixed.count > ranked[excess]
    tied = (mixed.count == ranked[excess]).nonzero()[0]
    keep[tied[: len(mixed) - excess - np.count_nonzero(keep)]] = True
    kept = keep.nonzero()[0]
    return Demand(mixed.zone[kept], mixed.item[kept], mixed.count[kept])


@kernel
def _by_item(item: Ints, count: Floats) -> tuple[Ints, Floats]:
    """Adds up the counts of each run of one item."""
    items = 1
    for entry in range(1, len(item)):
        items += item[entry] != item[entry - 1]
    distinct, total, at = np.empty(items, np.int64), np.zeros(items), 0
    for entry in range(len(item)):
        at += item[entry] != item[max(entry - 1, 0)]
        distinct[at] = item[entry]
        total[at] += count[entry]
    return distinct, total


@kernel
def _products(a: Ints, of_a: Floats, b: Ints, of_b: Floats) -> Floats:
    """The product of the two counts, for each item that is in both sorted lists."""
    products, i, j, filled = np.empty(min(len(a), len(b))), 0, 0, 0
    while i < len(a) and j < len(b):
        products[filled] = of_a[i] * of_b[j]
        i, j, filled = i + (a[i] <= b[j]), j + (b[j] <= a[i]), filled + (a[i] == b[j])
    return products[:filled]


@kernel
def _merge(
    zone_a: Ints,
    item_a: Ints,
    count_a: Floats,
    of_a: float,
    zone_b: Ints,
    item_b: Ints,
    count_b: Floats,
    of_b: float,
) -> tuple[Ints, Ints, Floats]:
    """The weighted sum of two sorted demands, without zeros."""
    most = len(item_a) + len(item_b)
    key, count = np.empty(most, np.int64), np.empty(most)
    i = j = filled = 0
    while i < len(item_a) or j < len(item_b):
        a = pair(item_a[i], zone_a[i]) if i < len(item_a) else _END
        b = pair(item_b[j], zone_b[j]) if j < len(item_b) else _END
        key[filled] = min(a, b)
        count[filled] = count_a[i] * of_a if a <= b else 0.0
        count[filled] += count_b[j] * of_b if b <= a else 0.0
        i, j, filled = i + (a <= b), j + (b <= a), filled + (count[filled] > 0)
    zone, item = np.empty(filled, np.int64), np.empty(filled, np.int64)
    for entry in range(filled):
        zone[entry], item[entry] = second_of(key[entry]), first_of(key[entry])
    return zone, item, count[:filled].copy()
