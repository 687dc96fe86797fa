"""One site's cache under `flock-cache` or `central-cache`: all but the exchange of messages."""

from typing import ClassVar, Literal

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache import admission, own_rate
from edgeflock.agents.policies.flock_cache.heap import new_heap, remove
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, Bids, SiteReport
from edgeflock.agents.policies.flock_cache.pool import PooledReports
from edgeflock.agents.policies.flock_cache.valuation import ValueInputs, new_costs, sole_saving
from edgeflock.agents.policy import RequestPolicy
from edgeflock.model.arrays import SLACK, Floats, Ints, floats, ints
from edgeflock.model.events import Changes, RequestBatch

Ablation = Literal["nothing", "learning", "pooling", "holders", "primary", "prefetch"]
NEIGHBOURS, HISTORY = 48, 256
MOST_NEIGHBOURS = 62
"""A set of holders is the bits of one integer."""
_ROUND_OF_TABLE = 16
"""Items of which there is no news are considered for fetching once in this many slots."""


class ValueCache(RequestPolicy):
    """Keeps the items whose copies save the network most for each byte."""

    source: ClassVar[str] = "edgeflock"
    cooperate = True

    def __init__(
        self, neighbours: int = NEIGHBOURS, history: int = HISTORY, without: Ablation = "nothing"
    ) -> None:
        if not 0 <= neighbours <= MOST_NEIGHBOURS:
            raise ValueError(f"neighbours must be from 0 to {MOST_NEIGHBOURS}, not {neighbours}")
        if history < 4:
            raise ValueError(f"history must be 4 or more, not {history}")
        self.neighbours, self.history, self.without = neighbours, history, without
        self._pool = PooledReports(0, history, without != "learning", without != "primary")
        self._own = own_rate.new_own_rates()
        self._heap = new_heap(64, 0.0)
        self._recent = np.zeros(4096, np.int64)
        self._sites = ints()
        self._capacity = 0.0
        self._serial = 0
        self._threshold = 0.0
        self._wanted = self._rivals = ints()

    def start(self, neighbourhood: Neighbourhood) -> None:
        near = neighbourhood.nearby(self.neighbours)
        capacity = neighbourhood.capacity + SLACK / 2
        self._heap.free[0] += capacity - self._capacity
        self._capacity = capacity
        if not np.array_equal(near.sites, self._sites):
            self._sites = near.sites.copy()
            self._pool.regroup(len(near.sites))
            self._costs = new_costs(
                int(np.searchsorted(near.sites, neighbourhood.site)), len(near.sites)
            )
        objective, costs = neighbourhood.objective, self._costs
        # Where nothing has a price, latency is what is left to aim at.
        latency_price = objective.latency_price or float(not neighbourhood.origin_price)
        costs.serving[:] = near.price, near.latency * latency_price
        costs.origin[:] = neighbourhood.origin_price, objective.cloud_latency * latency_price
        costs.fetching[:] = near.fetch_price

    def prefetch(self) -> Changes:
        item, self._wanted = self._wanted, ints()
        if not len(item):
            return Changes.of()
        self._reserve(len(item))
        changes = np.empty((3, 2 * len(item) + self._heap.length[0]), np.int64)
        made = admission.fetch_ahead(self._value_inputs(), self._heap, item, self._rivals, changes)
        return _as_changes(changes[:, :made])

    def serve(self, requests: RequestBatch) -> Changes:
        columns = ints(requests.item), floats(requests.size), ints(requests.count)
        parts, done = [], 0
        while True:
            changes = np.empty(
                (3, 2 * (len(requests.item) - done) + self._heap.length[0]), np.int64
            )
            done, made = admission.serve_requests(
                self._value_inputs(),
                self._heap,
                self._recent,
                *columns,
                done,
                self._capacity,
                changes,
            )
            parts.append(changes[:, :made])
            if done == len(requests.item):
                return _as_changes(np.concatenate(parts, axis=1))
            self._reserve(1)
            if self._pool.table.used == len(self._pool.table):
                self._pool.make_room()

    def discard(self, item: int) -> None:
        rows, (number,) = self._pool.table.rows, self._pool.table.rows_of(ints([item]))
        if number >= 0 and rows[number]["place"] >= 0:
            remove(self._heap, rows, int(rows[number]["place"]))

    def held(self) -> Ints:
        return np.sort(self._pool.table.rows["item"][self._held_rows()])

    def _held_rows(self) -> Ints:
        return self._heap.row[: self._heap.length[0]]

    def _value_inputs(self) -> ValueInputs:
        return ValueInputs(
            self._pool.table.arrays, self._pool.popularity.rates, self._own, self._costs
        )

    def _reserve(self, more: int) -> None:
        """Makes the heap long enough for `more` items, and lets the table follow the cache."""
        heap, held = self._heap, int(self._heap.length[0])
        self._pool.most_held = max(self._pool.most_held, held)
        if held + more > len(heap.row):
            extra = 0, max(len(heap.row), more)
            self._heap = heap._replace(row=np.pad(heap.row, extra), worth=np.pad(heap.worth, extra))

    def _report(self) -> SiteReport:
        """The requests and the changes since the last report."""
        table = self._pool.table.arrays
        held = np.zeros(len(table.rows), bool)
        held[self._held_rows()] = True
        rows = np.flatnonzero((table.asked > 0) | (held != table.announced))
        holds, did = held[rows], table.announced[rows]
        code = 4 * ints(table.asked[rows]) + (holds > did) + 2 * (holds < did)
        table.asked[rows], table.announced[rows] = 0, holds
        self._serial += 1
        return self._report_of(rows, code, self._serial - 1 or COMPLETE)

    def _complete_report(self) -> SiteReport:
        """All the holdings as of the last report, for a node that has missed one."""
        rows = np.flatnonzero(self._pool.table.arrays.announced)
        return self._report_of(rows, np.ones(len(rows), np.int64), COMPLETE)

    def _report_of(self, rows: Ints, code: Ints, since: int) -> SiteReport:
        records, held = self._pool.table.rows, int(self._heap.length[0])
        item, size = records["item"][rows], records["size"][rows]
        profile = np.append(sole_saving(self._costs), self._threshold)
        return SiteReport(self._serial, since, item, size, code, held, profile)

    def _plan(self, shares: Floats, bid: bool = True) -> Bids:
        """Values the cache anew, from the pool as it now is, and chooses what to bid for."""
        held = int(self._heap.length[0])
        self._pool.most_held = max(self._pool.most_held, held)
        self._costs.share[:], self._costs.known_holders[:] = shares, -1
        self._costs.profiles[:] = self._pool.profiles
        inputs = self._value_inputs()
        self._learn(inputs, held)
        admission.revalue(inputs, self._heap, self._capacity)
        news = inputs.table.changed
        news[self._serial % _ROUND_OF_TABLE :: _ROUND_OF_TABLE] = True
        candidates = np.flatnonzero(news) if bid and self.without != "prefetch" else ints()
        news[:] = False
        item, gain, self._threshold = admission.choose_bids(
            inputs, self._heap, candidates, self._capacity
        )
        self._wanted, self._rivals = item, np.zeros(len(item), np.int64)
        # Single precision halves the message.
        return Bids(item, floats(gain.astype(np.float32)))

    def _learn(self, inputs: ValueInputs, held: int) -> None:
        """Fits the site's own rates, as often as its requests pay for a pass over the table."""
        own, (now, counted) = self._own, self._own.clock.tolist()
        if self.without == "learning" or now - counted <= min(now / 8, self._pool.table.used / 32):
            return
        own_rate.count_exposure(own, inputs.table, inputs.rates)
        own_rate.fit(own, 1 + held * 0.25)
        share = max(self._costs.share[self._costs.me], 0.01)
        kept = np.exp((counted - now) / (200 * share * inputs.rates.half_life))
        for evidence in own.multiplier, own.repeat, own.forecast_weight:
            evidence[own_rate.GOT : own_rate.EXPECTED + 1] *= kept


def _as_changes(columns: Ints) -> Changes:
    return Changes(columns[0].copy(), columns[1].copy(), columns[2] == 1)
