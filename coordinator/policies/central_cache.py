"""`central-cache`: the rule of `flock-cache`, with the coordinator pooling the reports.

As a slot opens, each site sends the coordinator the report that under `flock-cache` it would send
its neighbours. `Pools` adds it to the pool of every group of nearby sites that the sender is in,
and sends back `Estimates` for the items that have changed. Each site then plans as under
`flock-cache` and sends its `Bids` to fetch ahead, and the coordinator tells it where it was
`Outbid`.

Reports and estimates are numbered, and carry only changes. Whoever finds a gap sends `Resend`, and
gets a complete one.
"""

from collections import defaultdict
from typing import ClassVar

import numpy as np

from edgeflock.agents.policies.flock_cache.bids import higher_bidders
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, Bids, Resend, SiteReport
from edgeflock.agents.policies.flock_cache.pool import PooledReports
from edgeflock.agents.policies.flock_cache.popularity import GROUPS, Rates
from edgeflock.agents.policies.flock_cache.profiles import PROFILE
from edgeflock.agents.policies.flock_cache.site import HISTORY, NEIGHBOURS, ValueCache
from edgeflock.agents.policies.flock_cache.table import TIME_SCALES, add_all
from edgeflock.agents.policy import Exchange, Site, Wait
from edgeflock.coordinator.policy import CoordinatedCache, CoordinatorSide, Send
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.events import Changes
from edgeflock.model.nearby import nearby
from edgeflock.model.world import World
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.protocol.message import Message

_MOST_ITEMS = 1_000_000
"""In one message, which keeps it under the protocol's limit."""


class Estimates(Message):
    """Coordinator to site: the rates and holders of the items for which they have changed."""

    serial: int
    since: int
    """The serial of the estimates that these follow, or `COMPLETE`."""
    item: Ints
    size: Floats
    holders: Ints
    primary: Ints
    """One more than the primary holder's position."""
    group: Ints
    counts: Floats
    """`TIME_SCALES` for each item."""
    terms: Floats
    inflation: Floats
    first: float
    half_life: float
    """These four are the fields of `Rates`."""
    shares: Floats
    """Each nearby site's share of the requests."""
    profiles: Floats
    """`PROFILE` numbers for each nearby site."""

    def __post_init__(self) -> None:
        columns = self.item, self.size, self.holders, self.primary, self.group
        numbers = *columns, self.counts, self.terms, self.shares
        if (
            {TIME_SCALES * len(column) for column in columns} != {len(self.counts)}
            or (len(self.terms), len(self.inflation)) != (GROUPS * TIME_SCALES, TIME_SCALES)
            or len(self.profiles) != PROFILE * len(self.shares)
            or min(self.first, *(column.min(initial=0) for column in numbers)) < 0
            or min(self.half_life, *self.inflation) <= 0
            or self.group.max(initial=0) >= GROUPS
            or self.primary.max(initial=0) > len(self.shares)
        ):
            raise ValueError("its fields disagree, or one is out of range")


class Outbid(Message):
    """Coordinator to site: for each of its bids, a bit for each nearby site that bid more."""

    rivals: Ints


class CentralCache(ValueCache, CoordinatedCache):
    """The centralized twin of flock-cache: the same rule, with sites that talk to the coordinator.

    The coordinator pools the counts, learns the rates, tracks the holders and ranks the bids. A
    site that does not hear from it goes on with the estimates that it has.
    """

    twin: ClassVar[str] = "flock-cache"

    def __init__(self, neighbours: int = NEIGHBOURS, history: int = HISTORY) -> None:
        super().__init__(neighbours, history)
        self._estimates = COMPLETE
        self._planned = False

    def coordinator_side(self) -> CoordinatorSide:
        return Pools(self.neighbours, self.history)

    def decide(self, site: Site) -> Exchange:
        self._planned = False
        site.send([COORDINATOR], self._report())
        while True:
            for sender, message in (yield Wait.MESSAGE):
                if sender == COORDINATOR:
                    self._read(site, message)

    def prefetch(self) -> Changes:
        if not self._planned:
            self._plan(self._costs.share.copy(), bid=False)
        return super().prefetch()

    def _read(self, site: Site, message: Message) -> None:
        if isinstance(message, Resend):
            site.send([COORDINATOR], self._complete_report())
        elif isinstance(message, Outbid) and len(message.rivals) == len(self._rivals):
            self._rivals = message.rivals.copy()
        elif isinstance(message, Estimates) and len(message.shares) == len(self._sites):
            if message.since not in (COMPLETE, self._estimates):
                site.send([COORDINATOR], Resend())
                return
            self._adopt(message)
            if not self._planned:
                self._planned = True
                if len((bids := self._plan(message.shares)).item):
                    site.send([COORDINATOR], bids)

    def _adopt(self, told: Estimates) -> None:
        pool, self._estimates = self._pool, told.serial
        terms = told.terms.reshape(GROUPS, TIME_SCALES).copy()
        pool.popularity.rates = Rates(terms, told.inflation.copy(), told.first, told.half_life)
        pool.profiles[:] = told.profiles.reshape(-1, PROFILE)
        if told.since == COMPLETE:
            rows = pool.table.rows
            rows["counts"], rows["holders"], rows["primary"] = 0, 0, -1
        counts, done = told.counts.reshape(-1, TIME_SCALES), 0
        while done < len(told.item):
            table, found = pool.table.arrays, np.empty(len(told.item) - done, np.int64)
            found = found[: add_all(table, ints(told.item[done:]), floats(told.size[done:]), found)]
            part, done = slice(done, done + len(found)), done + len(found)
            table.rows["counts"][found], table.rows["group"][found] = counts[part], told.group[part]
            table.rows["holders"][found] = told.holders[part]
            table.rows["primary"][found] = told.primary[part] - 1
            table.changed[found] = True
            if done < len(told.item):
                pool.make_room()


class Pools(CoordinatorSide):
    """The coordinator's side: a pool for each distinct group of nearby sites."""

    def __init__(self, neighbours: int, history: int) -> None:
        self._neighbours, self._history = neighbours, history
        self._serial = 0
        self._pools: list[PooledReports] = []
        self._members: list[list[int]] = []
        self._pool_of: list[int] = []

    def exchange(self, world: World, send: Send) -> Exchange:
        if len(self._pool_of) != world.sites:
            self._group(world)
        bids: dict[int, Bids] = {}
        advanced = False
        while True:
            envelopes = yield Wait.MESSAGE
            reports = {site: m for site, m in envelopes if isinstance(m, SiteReport)}
            if reports:
                self._take(reports, send)
            if reports and not advanced:
                advanced = True
                self._advance(send)
            bids |= {site: m for site, m in envelopes if isinstance(m, Bids)}
            for site, message in envelopes:
                number = self._pool_of[site]
                if isinstance(message, Resend):
                    send([site], self._estimates(self._pools[number], complete=True))
                elif isinstance(message, Bids):
                    members = self._members[number]
                    rivals = higher_bidders(
                        message,
                        members.index(site),
                        {at: bids[peer] for at, peer in enumerate(members) if peer in bids},
                    )
                    if rivals.any():
                        send([site], Outbid(rivals))

    def _group(self, world: World) -> None:
        number: dict[tuple[int, ...], int] = {}
        groups = (nearby(world, site, self._neighbours).sites for site in range(world.sites))
        self._pool_of = [number.setdefault(tuple(sites.tolist()), len(number)) for sites in groups]
        self._members = [list(members) for members in number]
        self._pools = [PooledReports(len(members), self._history) for members in number]

    def _take(self, reports: dict[int, SiteReport], send: Send) -> None:
        gaps = set()
        for pool, members in zip(self._pools, self._members, strict=True):
            by_member = {at: reports[site] for at, site in enumerate(members) if site in reports}
            pool.most_held = max([pool.most_held, *(report.held for report in by_member.values())])
            gaps |= {members[at] for at in pool.take(by_member)}
        send(sorted(gaps), Resend())

    def _advance(self, send: Send) -> None:
        self._serial += 1
        served = defaultdict(list)
        for site, number in enumerate(self._pool_of):
            served[number].append(site)
        for number, pool in enumerate(self._pools):
            before = pool.popularity.rates.inflation[0]
            pool.advance()
            rescaled = pool.popularity.rates.inflation[0] < before
            send(served[number], self._estimates(pool, complete=rescaled or self._serial == 1))
            pool.table.arrays.changed[:] = False

    def _estimates(self, pool: PooledReports, complete: bool) -> Estimates:
        table, rates = pool.table.arrays, pool.popularity.rates
        rows = table.rows[table.rows["item"] >= 0 if complete else table.changed][:_MOST_ITEMS]
        return Estimates(
            self._serial,
            COMPLETE if complete else self._serial - 1,
            rows["item"],
            rows["size"],
            rows["holders"],
            ints(rows["primary"]) + 1,
            ints(rows["group"]),
            floats(rows["counts"]).ravel(),
            rates.terms.ravel(),
            rates.inflation,
            rates.first,
            rates.half_life,
            pool.shares(),
            pool.profiles.ravel(),
        )
