"""Estimates the demand of the coming slots, against which a one-time transfer is weighed."""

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


@dataclass
class Horizon:
    """Extends a slot's demand over a planning horizon, which is shorter the faster demand drifts.

    Call `weigh` once a slot. Each item's share of demand is modelled as an AR(1) process with
    coefficient ρ, observed with white noise. Noise lowers the autocorrelation equally at every
    lag, while drift lowers it more at longer lags, so the ratio of two lags gives ρ. The rest of
    the variance is noise, which sets the gain of the filter that smooths the rate.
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

    def weigh(self, demand: Demand) -> Demand:
        """Learns from this slot's `demand`, and adds to it what is expected over the horizon."""
        if (np.diff(_keys(demand)) <= 0).any():
            # A user's forecaster may not have sorted it.
            demand = Demand.of(demand.zone, demand.item, demand.count)
        if len(demand):
            self._compare(demand)
        persistence, drift_to_noise = self._estimate()
        self.slots = 1 / (1 - persistence * (1 - 1 / self.longest))
        # A Kalman filter's gain: a running mean without drift, and the last slot without noise.
        variance = self._gain + drift_to_noise
        self._gain = variance / (variance + 1) if self._gain else float(len(demand) > 0)
        self.rate = _smooth(self.rate, demand, self._gain)
        return _weighted_sum(demand, 1, self.rate, self.slots - 1)

    def _compare(self, demand: Demand) -> None:
        first = np.concatenate(([True], demand.item[1:] != demand.item[:-1]))
        item, count = demand.item[first], np.bincount(first.cumsum() - 1, demand.count)
        total = count.sum()
        shares = Demand(np.zeros_like(item), item, count / total)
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
    at = np.minimum(np.searchsorted(b.item, a.item), len(b) - 1)
    return float((a.count * b.count[at])[b.item[at] == a.item].sum())


def _weighted_sum(a: Demand, of_a: float, b: Demand, of_b: float) -> Demand:
    key, count = _merge(_keys(a), a.count * float(of_a), _keys(b), b.count * float(of_b))
    return Demand(second_of(key), first_of(key), count)


def _smooth(old: Demand, new: Demand, gain: float) -> Demand:
    """An exponential moving average, cut to its largest entries. Ties keep the earlier entry."""
    mixed = _weighted_sum(old, 1 - gain, new, gain)
    excess = len(mixed) - max(2 * len(new), _ENTRIES)
    if excess <= 0:
        return mixed
    least = np.partition(mixed.count, excess)[excess]
    keep = mixed.count > least
    tied = np.flatnonzero(mixed.count == least)
    keep[tied[: len(mixed) - excess - np.count_nonzero(keep)]] = True
    kept = np.flatnonzero(keep)
    return Demand(mixed.zone[kept], mixed.item[kept], mixed.count[kept])


def _keys(demand: Demand) -> Ints:
    return pair(ints(demand.item), demand.zone)


@kernel
def _merge(a: Ints, of_a: Floats, b: Ints, of_b: Floats) -> tuple[Ints, Floats]:
    """Adds up two sorted lists of keys with their counts, and leaves out zeros."""
    key, count = np.empty(len(a) + len(b), np.int64), np.empty(len(a) + len(b))
    i = j = filled = 0
    while i < len(a) or j < len(b):
        from_a = j == len(b) or (i < len(a) and a[i] <= b[j])
        from_b = i == len(a) or (j < len(b) and b[j] <= a[i])
        key[filled] = a[i] if from_a else b[j]
        count[filled] = (of_a[i] if from_a else 0.0) + (of_b[j] if from_b else 0.0)
        i, j, filled = i + from_a, j + from_b, filled + (count[filled] > 0)
    return key[:filled], count[:filled].copy()
