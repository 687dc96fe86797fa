"""One site's cache under `flock-cache` or `central-cache`: all but the exchange of messages.

A subclass sends `report()` as a slot opens, and fills `pool` from what comes back. When the rounds
have ended, `prefetch` values the cache anew and fetches ahead. `serve` then plays requests. The
kernels do the work, and return here whenever the table is full or all items are to be valued anew.
"""

from typing import ClassVar, Literal

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache import admission
from edgeflock.agents.policies.flock_cache.congestion import Pace
from edgeflock.agents.policies.flock_cache.constants import FOREVER, LARGE_TABLE, RECENT_REQUESTS
from edgeflock.agents.policies.flock_cache.costs import FROM_ORIGIN, FROM_PEERS, costs_of, has_clock
from edgeflock.agents.policies.flock_cache.guards import new_guards
from edgeflock.agents.policies.flock_cache.heap import Heap, remove
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, SiteReport
from edgeflock.agents.policies.flock_cache.own_rate import new_own_rates
from edgeflock.agents.policies.flock_cache.pool import PooledReports
from edgeflock.agents.policies.flock_cache.table import NO_ROW, NOT_HELD, ItemTable, Records, find
from edgeflock.agents.policies.flock_cache.valuation import SITE, Knowledge
from edgeflock.agents.policy import RequestPolicy, Site
from edgeflock.model.arrays import SLACK, Floats, Ints, floats, ints
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.model.kernel import kernel
from edgeflock.model.units import amount

Ablation = Literal["nothing", "learning", "pooling", "holders", "primary", "prefetch", "guards"]
NEIGHBOURS, HISTORY, MEMORY = 48, 256, "128MiB"
_LEAST_HISTORY = 4
_NEARLY_FULL = 0.85
"""Forgetting frees a quarter of the rows, so that ends this state."""
_NONE = floats()


class ValueCache(RequestPolicy):
    """Keeps the items whose copies save the network most for each byte."""

    source: ClassVar[str] = "edgeflock"
    transient: ClassVar[tuple[str, ...]] = (
        "_around",
        "_started_group",
        "_costs",
        "_nearest",
        "position_of",
        "lookup_limit",
    )
    cooperate = True
    _around: Neighbourhood | None = None
    _started_group: Ints | None = None

    def __init__(self, neighbours: int, history: int, memory: str, without: Ablation) -> None:
        if neighbours < 0:
            raise ValueError(f"neighbours must be 0 or more, not {neighbours}")
        if history < _LEAST_HISTORY:
            raise ValueError(f"history must be {_LEAST_HISTORY} or more, not {history}")
        self.neighbours, self.history = neighbours, history
        self.memory, self.without = memory, without
        self.pool = PooledReports(1, history, amount(memory), learns=without != "learning")
        self.group = ints()
        """This site and its neighbours, in order."""
        self._own = new_own_rates(learns=without != "learning")
        self._guards = new_guards(active=without != "guards")
        self._site = np.zeros(1, SITE)
        self._site["has_primaries"] = without != "primary"
        self._pace = Pace()
        self._reported_pace = [0.0, 0.0]
        self._heap = Heap.empty()
        self._recent = np.zeros(RECENT_REQUESTS, np.int64)
        self._serial = self._slot = 0
        self._has_lifetimes = False

    def start(self, neighbourhood: Neighbourhood) -> None:
        # A restored state has a group of its own, so that is compared too.
        if neighbourhood is self._around and self.group is self._started_group:
            return
        if not np.array_equal((near := neighbourhood.nearby(self.neighbours)).sites, self.group):
            self.group = near.sites.copy()
            self.pool.regroup(len(near.sites))
        self._started_group = self.group
        self._around, site = neighbourhood, self._site[0]
        self.position_of = {number: at for at, number in enumerate(self.group.tolist())}
        self._costs, self._nearest = costs_of(neighbourhood, near), np.zeros(len(near.sites))
        capacity = neighbourhood.capacity + SLACK / 2
        self._heap.free[0] += capacity - site["capacity"]
        site["slot_seconds"] = neighbourhood.timing.slot_seconds if neighbourhood.timing else 1
        site["position"], site["capacity"] = self.position_of[neighbourhood.site], capacity

    def open_slot(self, site: Site) -> SiteReport:
        """Returns the report of the requests and the changes since the last one."""
        self._slot, self._serial, record = site.slot, self._serial + 1, self._site[0]
        record["now"] = site.slot * record["slot_seconds"]
        record["slot_end"] = (site.slot + 1) * record["slot_seconds"]
        if has_clock(around := self._neighbourhood()):
            self._pace.learn(site.fetched, around, near := around.nearby(self.neighbours))
            self.lookup_limit = self._pace.lookup_limit(around, near)
            self._reported_pace = self._pace.seconds_a_byte(around).tolist()
        self._note_held()
        # A live site opens slots on a thread of its own, but serves on its event loop.
        length = len(self.pool.table.rows)
        if length >= LARGE_TABLE and self.pool.table.used > _NEARLY_FULL * length:
            self.pool.make_room()
        table = self.pool.table
        rows = table.to_report.nonzero()[0]
        return self._report(_take_entries(table, rows), self._serial - 1 or COMPLETE)

    def complete_report(self) -> SiteReport:
        """All the holdings as of the last report, for a node that has missed one."""
        rows = self.pool.table.rows[self.pool.table.rows["announced"]]
        none = np.zeros(len(rows), np.int64)
        entries = rows["item"], rows["size"], none, none + 1, rows["lifetime"], rows["expires"]
        return self._report(entries, COMPLETE)

    def news(self) -> Ints:
        """Ends the slot's messages. Returns the rows of which they have told something new."""
        raise NotImplementedError

    def prefetch(self) -> Changes:
        news = self.news()
        if has_clock(around := self._neighbourhood()):
            members = self.pool.members
            pace = np.column_stack((members["origin_pace"], members["peer_pace"]))
            self._costs = costs_of(around, around.nearby(self.neighbours), pace)
        known, log = self._knowledge(), admission.ChangeLog.with_room(len(news), self._heap)
        admission.review(known, self._heap, True)
        wanted = news[:0] if self.without == "prefetch" else news
        return log.first(admission.fetch_ahead(known, self._heap, wanted, self._slot, log))

    def serve(self, requests: RequestBatch) -> Changes:
        time = lifetime = _NONE
        if requests.time is not None and requests.lifetime is not None:
            time, lifetime = floats(requests.time), np.minimum(requests.lifetime, FOREVER)
            self._has_lifetimes = self._has_lifetimes or bool((lifetime < FOREVER).any())
        columns = ints(requests.item), floats(requests.size), ints(requests.count), time, lifetime
        log, done, made = admission.ChangeLog.with_room(len(requests.item), self._heap), 0, 0
        while done < len(requests.item):
            known = self._knowledge()
            done, made = admission.serve_requests(
                known, self._heap, self._recent, columns, done, log, made
            )
            if self._site[0]["review_due"]:
                admission.review(known, self._heap, False)
            elif done < len(requests.item):
                self._note_held()
                self.pool.make_room()
        return log.first(made)

    def discard(self, item: int) -> None:
        table = self.pool.table
        number = find(table, item)
        if number != NO_ROW and (index := int(table.rows[number]["heap_index"])) != NOT_HELD:
            remove(self._heap, table.rows, index)
            table.to_report[number] = True

    def held(self) -> Ints:
        return np.sort(self.pool.table.rows["item"][self._heap.row[: self._heap.length[0]]])

    def adopt(self, own_rates: Records, recent: Ints, held: Ints, worth: Floats) -> None:
        """Goes on from another format's state, of which `pool` has the rest. `held` is a heap."""
        self._own, self._recent, rows = own_rates, recent, self.pool.table.rows
        self._heap = self._heap.grown(len(rows))
        self._heap.row[: len(held)], self._heap.worth[: len(held)] = held, worth
        self._heap.length[0] = len(held)
        self._heap.free[0] = self._site[0]["capacity"] - rows["size"][held].sum()
        rows["heap_index"][held], self.pool.table.to_report[held] = np.arange(len(held)), True

    def _neighbourhood(self) -> Neighbourhood:
        assert self._around is not None, "start() comes before any other call"
        return self._around

    def _knowledge(self) -> Knowledge:
        self.start(self._neighbourhood())
        pool = self.pool
        if len(self._heap.row) < len(pool.table.rows):
            self._heap = self._heap.grown(len(pool.table.rows))
        records = self._site, pool.popularity, self._own, self._guards, pool.members
        return Knowledge(*records, pool.table, self._costs, self._nearest)

    def _note_held(self) -> None:
        """Lets the table's limit follow the cache."""
        self.pool.most_held = max(self.pool.most_held, self._heap.length.item())

    def _report(self, entries: "_Entries", since: int) -> SiteReport:
        item, size, requests, holds, lifetime, expires = entries
        site = self._site[0]
        if not self._has_lifetimes:
            lifetime = expires = _NONE
        return SiteReport(
            serial=self._serial,
            since=since,
            item=item,
            size=size,
            requests=requests,
            holds=holds,
            lifetime=floats(lifetime),
            expires=expires,
            held=self._heap.length.item(),
            saving_per_byte=float(site["sole_per_byte"]),
            saving_per_request=float(site["sole_per_request"]),
            threshold=float(site["threshold"]),
            origin_pace=self._reported_pace[FROM_ORIGIN],
            peer_pace=self._reported_pace[FROM_PEERS],
        )


_Entries = tuple[Ints, Floats, Ints, Ints, Floats, Floats]
"""The columns of a `SiteReport`."""


@kernel
def _take_entries(table: ItemTable, flagged: Ints) -> _Entries:
    """The entries for those of the `flagged` rows that have news, which count as reported."""
    most, count = len(flagged), 0
    item, size, lifetime, expires = (
        np.empty(most, np.int64),
        np.empty(most),
        np.empty(most),
        np.empty(most),
    )
    requests, holds = np.empty(most, np.int64), np.empty(most, np.int64)
    for number in flagged:
        row = table.rows[number]
        held = row["heap_index"] != NOT_HELD
        if row["unreported"] or held != row["announced"]:
            item[count], size[count] = row["item"], row["size"]
            requests[count], holds[count] = row["unreported"], held
            lifetime[count], expires[count] = row["lifetime"], min(row["expires"], FOREVER)
            count += 1
        row["unreported"], row["announced"], table.to_report[number] = 0, held, False
    return (
        item[:count],
        size[:count],
        requests[:count],
        holds[:count],
        lifetime[:count],
        expires[:count],
    )
