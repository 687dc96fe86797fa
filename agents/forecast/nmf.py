"""The forecaster `nmf`: matrix factorization, blended with plain request counts.

Each slot, `predict` takes four steps. It scores the last slot's component forecasts against what
was really requested, and refits their weights (`blend.py`). It works out each item's share of the
requests over several spans of time, here and at the partner sites (`change_points.py`, `pool.py`),
and keeps only the items that could be cached (`sparse.py`). It updates the factors of the users ×
items counts (`factors.py`), which tell one zone's tastes from another's. Last, it blends all these
shares, and multiplies by the number of requests that it expects from each zone.
"""

from dataclasses import dataclass, field

import numpy as np

from edgeflock.agents.forecast.base import Forecaster, check_share
from edgeflock.agents.forecast.blend import (
    COMPONENTS,
    Blend,
    ComponentForecasts,
    VolumeForecast,
    expected,
    popularity,
)
from edgeflock.agents.forecast.change_points import long_run_shares
from edgeflock.agents.forecast.factors import Counts, factorize
from edgeflock.agents.forecast.pool import PartnerCounts, partners_of
from edgeflock.agents.forecast.sparse import ItemCounts, shortlist
from edgeflock.agents.log import History, RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.numbering import add_up, places, renumber, values_at
from edgeflock.model.arrays import Floats, Ints, Rows, floats, ints, starts
from edgeflock.model.demand import Demand
from edgeflock.protocol.slot import Totals

_MOST_RANK = 256
# The component from recent slots forgets this many times as fast as the others.
_RECENT = 4
_COLD_SWEEPS, WARM_SWEEPS = 10, 1
# The forecast may have this many cells, or twice the last slot's if that is more.
_CELLS = 1024
# The pool remembers this many times the items that are forecast, for those on their way up.
_POOL_DEPTH = 4


@dataclass
class Nmf(Forecaster):
    """Factorizes the site's users × items counts, and blends in plain and neighbours' counts.

    After Hoang et al. (2018), whose own method is `nmf:empty=0,decay=1,blend=false`.
    """

    rank: int = 8
    """The number of latent factors."""
    decay: float = 0.85
    """What a slot weighs beside the next."""
    empty: float = 1.0
    """What an empty cell weighs in the fit: at 1 it is a count of zero, and at 0 unknown."""
    pool: bool = True
    """Whether neighbours exchange item totals."""
    blend: bool = True
    """If false, the factors alone make the forecast, and nothing is pooled."""

    _partners: Ints | None = field(default=None, init=False, repr=False)
    _pool: PartnerCounts = field(default_factory=PartnerCounts, init=False, repr=False)
    _blend: Blend = field(default_factory=Blend, init=False, repr=False)
    _volume: VolumeForecast = field(default_factory=VolumeForecast, init=False, repr=False)
    _components: ComponentForecasts | None = field(default=None, init=False, repr=False)
    _forecast_after: int = field(default=-1, init=False, repr=False)
    _users: Ints = field(default_factory=ints, init=False, repr=False)
    _user_factors: Floats = field(default_factory=floats, init=False, repr=False)

    def __post_init__(self) -> None:
        if not 1 <= self.rank <= _MOST_RANK:
            raise ValueError(f"rank must be from 1 to {_MOST_RANK}, not {self.rank}")
        check_share("decay", self.decay)
        check_share("empty", self.empty)

    @property
    def weights(self) -> dict[str, float]:
        """The learnt weight of each component forecast, for the site's popular items."""
        return dict(zip(COMPONENTS, self._blend.weights[1].tolist(), strict=True))

    def partners(self, neighbourhood: Neighbourhood) -> Ints:
        if self._partners is None:
            self._partners = partners_of(neighbourhood)
        return self._partners

    def share(self, log: RequestLog) -> Totals | None:
        if not (self.pool and self.blend and len(log.last)):
            return None
        return Totals(*log.last.by_item())

    def predict(
        self, log: RequestLog, pooled: dict[int, Totals], neighbourhood: Neighbourhood
    ) -> Demand:
        history = log.history(self.decay)
        if not len(history.item):
            self._components, self._users, self._user_factors = None, ints(), floats()
            return Demand.of()
        mean, last = float(history.count.sum()), float(log.last.count.sum())
        if self._components and log.slots[-1] > self._forecast_after:
            self._blend.learn(self._components, log.last)
            self._volume.learn(last)
        self._forecast_after = int(log.slots[-1])

        seen, item = renumber(history.item)
        site = ItemCounts(seen, np.bincount(item, history.count) / mean)
        items, common = self._common_components(log, site, pooled, neighbourhood)
        zones, zone = renumber(history.zone)
        volume = floats(np.bincount(zone, history.count))
        listed = History(history.user, zone, places(items, seen)[item], history.count, history.age)
        self._components = ComponentForecasts(
            zones,
            items,
            _own_shares(listed, volume, len(items)),
            *self._factors(listed, volume, items),
            common,
            popularity(common[:, 0] * mean * log.weights(self.decay).sum()),
        )

        weights = self._blend.weights
        if self.blend:
            volume *= self._volume.predict(mean, last) / mean
        else:
            weights = floats([[component == "factors" for component in COMPONENTS]] * 2)
        return expected(self._components, weights, volume, max(_CELLS, 2 * len(log.last)))

    def _common_components(
        self,
        log: RequestLog,
        site: ItemCounts,
        pooled: dict[int, Totals],
        neighbourhood: Neighbourhood,
    ) -> tuple[Ints, Floats]:
        """The items worth forecasting, and the components that all zones have in common."""
        shares = [site, *long_run_shares(log)]
        for span in (log.history(self.decay**_RECENT), log.last):
            shares.append(ItemCounts.of(span.item, span.count).over(span.count.sum()))
        shares += self._pool.add(pooled, site, self.decay)
        # Where there is nothing to go by, as when no totals came, the site's mean stands in.
        shares = [share if len(share.item) else site for share in shares]

        items, entry = renumber(np.concatenate([share.item for share in shares]))
        common = np.zeros((len(items), len(shares) + 1))
        cell = np.arange(len(shares)).repeat([len(share.item) for share in shares])
        cell += entry * common.shape[1]
        common.ravel()[cell] = np.concatenate([share.count for share in shares])
        weights = (self._blend.weights[0] + self._blend.weights[1]) / 2
        likely = common @ weights[2:] + common[:, 0] * (weights[0] + weights[1])
        listed = shortlist(items, likely, neighbourhood).nonzero()[0]
        self._pool.trim(_POOL_DEPTH * len(listed))
        common = common.take(listed, axis=0)
        # Without this component, any totals would earn weight just for naming unseen items.
        common[:, -1] = 1 / len(listed)
        return items[listed], common

    def _factors(self, listed: History, volume: Floats, items: Ints) -> tuple[Floats, Floats]:
        """Updates the last slot's factors. Gives those of the zones, per request, and the items."""
        users, user = renumber(listed.user)
        if self._components:
            user_factors = values_at(self._users, self._user_factors, users)
            item_factors = values_at(self._components.items, self._components.item_factors, items)
        else:
            user_factors, item_factors = (np.zeros((len(of), self.rank)) for of in (users, items))
        known = (listed.item >= 0).nonzero()[0]
        counts = Counts(*_cells(user[known], listed.item[known], listed.count[known], len(items)))
        # Where empty cells weigh less, the fit settles more slowly.
        sweeps = WARM_SWEEPS + (self.empty < 1) if self._components else _COLD_SWEEPS
        factorize(counts, user_factors, item_factors, float(self.empty), sweeps)
        self._users, self._user_factors = users, user_factors

        # A user who moves lends each zone their factors in proportion to their requests there.
        zone, visitor, count = _cells(listed.zone, user, listed.count, len(users))
        part = count / np.bincount(visitor, count)[visitor] / volume[zone]
        first = starts(zone, len(volume))[:-1]
        return np.add.reduceat(
            user_factors.take(visitor, axis=0) * part[:, None], first
        ), item_factors


def _own_shares(listed: History, volume: Floats, items: int) -> Rows:
    known = (listed.item >= 0).nonzero()[0]
    item, zone, count = _cells(
        listed.item[known], listed.zone[known], listed.count[known], len(volume)
    )
    return Rows(starts(item, items), zone, count / volume[zone])


def _cells(row: Ints, column: Ints, count: Floats, width: int) -> tuple[Ints, Ints, Floats]:
    """Adds up repeats, and sorts by row and then column."""
    cell, total = add_up(row * width + column, count)
    row = cell // width
    return row, cell - row * width, total
