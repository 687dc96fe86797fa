"""`central-cache`: the rule of `flock-cache`, with the coordinator pooling the reports.

As a slot opens, each site sends the coordinator the report that under `flock-cache` it would send
its neighbours. `Pools` adds it to the pool of every group of nearby sites that the sender is in,
and sends the group one `Digest`: each item's counts added up, and its holders. Reports that come
late go out in another. Each site then works out rates and decides as under `flock-cache`.

Reports and digests are numbered, and carry only changes. Whoever finds a gap sends `Resend`, and
gets all the holdings. Counts that were lost stay lost, as under `flock-cache`.
"""

from typing import ClassVar

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import FOREVER
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, Resend, SiteReport
from edgeflock.agents.policies.flock_cache.pool import PooledReports
from edgeflock.agents.policies.flock_cache.site import HISTORY, MEMORY, NEIGHBOURS, ValueCache
from edgeflock.agents.policies.flock_cache.table import add_all, holder_bytes
from edgeflock.agents.policy import Exchange, Site, Wait
from edgeflock.coordinator.policy import CoordinatedCache, CoordinatorSide, Send
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.nearby import nearby
from edgeflock.model.units import amount
from edgeflock.model.world import World
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.protocol.message import Message

_MOST_ITEMS = 1_000_000
"""In one message, which keeps it under the protocol's limit."""
_OF_MEMBERS = (
    "new_requests",
    "silent_slots",
    "saving_per_byte",
    "saving_per_request",
    "threshold",
    "origin_pace",
    "peer_pace",
)
"""The fields of a `Digest` that have a number for each site of the group, as in `MEMBER`."""


class Digest(Message):
    """Coordinator to site: what its group has reported since the last digest."""

    serial: int
    since: int
    """The serial of the digest that this one follows, or `COMPLETE` if it lists all holdings."""
    item: Ints
    size: Floats
    heard: Floats
    """Each item's requests, as `PooledReports` adds them up."""
    holders: bytes
    """Each item's row of `ItemTable.holders`."""
    lifetime: Floats
    expires: Floats
    """Both are empty while nothing has a lifetime."""
    new_requests: Ints
    silent_slots: Ints
    saving_per_byte: Floats
    saving_per_request: Floats
    threshold: Floats
    origin_pace: Floats
    peer_pace: Floats

    def __post_init__(self) -> None:
        items, sites = len(self.item), len(self.threshold)
        counts = self.item, self.size, self.heard, self.lifetime, self.new_requests
        if not (
            items == len(self.size) == len(self.heard)
            and len(self.lifetime) == len(self.expires) in (0, items)
            and all(len(getattr(self, name)) == sites for name in _OF_MEMBERS)
            and len(self.holders) == items * holder_bytes(sites)
            and all(column.min(initial=0) >= 0 for column in counts)
            # No bit may stand for a site beyond the group.
            and not np.unpackbits(self.holder_rows, axis=1, bitorder="little")[:, sites:].any()
        ):
            raise ValueError("its fields disagree, or one is out of range")

    @property
    def holder_rows(self) -> np.ndarray:
        shape = len(self.item), holder_bytes(len(self.threshold))
        return np.frombuffer(self.holders, np.uint8).reshape(shape)


class CentralCache(ValueCache, CoordinatedCache):
    """The centralized twin of flock-cache: the same rule, with sites that talk to the coordinator.

    The coordinator adds up the counts and tracks the holders. A site that does not hear from it
    goes on with the estimates that it has.
    """

    twin: ClassVar[str] = "flock-cache"

    def __init__(
        self, neighbours: int = NEIGHBOURS, history: int = HISTORY, memory: str = MEMORY
    ) -> None:
        super().__init__(neighbours, history, memory, "nothing")
        self._last_digest = COMPLETE

    def coordinator_side(self) -> CoordinatorSide:
        return Pools(self.neighbours, self.history, amount(self.memory))

    def decide(self, site: Site) -> Exchange:
        site.send([COORDINATOR], self.open_slot(site))
        while True:
            for sender, message in (yield Wait.MESSAGE):
                if sender != COORDINATOR:
                    continue
                if isinstance(message, Resend):
                    site.send([COORDINATOR], self.complete_report())
                elif isinstance(message, Digest) and len(message.threshold) == len(self.group):
                    self._take(message)
                    if message.since in (COMPLETE, self._last_digest):
                        self._last_digest = message.serial
                    else:
                        site.send([COORDINATOR], Resend())

    def news(self) -> Ints:
        return self.pool.update_rates()

    def _take(self, digest: Digest) -> None:
        pool, done = self.pool, 0
        pool.members["new_requests"] += digest.new_requests
        for name in _OF_MEMBERS[1:]:
            pool.members[name] = getattr(digest, name)
        if digest.since == COMPLETE:
            pool.table.holders.fill(0)
        while done < len(digest.item):
            table, rows = pool.table, np.empty(len(digest.item) - done, np.int64)
            rows = rows[
                : add_all(table, ints(digest.item[done:]), floats(digest.size[done:]), rows)
            ]
            part, done = slice(done, done + len(rows)), done + len(rows)
            table.rows["heard"][rows] += digest.heard[part]
            table.holders[rows], table.in_news[rows] = digest.holder_rows[part], True
            expiring = len(digest.lifetime) > 0
            table.rows["lifetime"][rows] = digest.lifetime[part] if expiring else FOREVER
            table.rows["group_expires"][rows] = digest.expires[part] if expiring else FOREVER
            if done < len(digest.item):
                pool.make_room()


class Pools(CoordinatorSide):
    """The coordinator's side: a pool for each distinct group of nearby sites."""

    def __init__(self, neighbours: int, history: int, memory: float) -> None:
        self._neighbours, self._history, self._memory = neighbours, history, memory
        self._pools: list[PooledReports] = []
        self._serials: list[int] = []
        self._members: list[list[int]] = []
        self._served: list[list[int]] = []
        """For each pool, the sites whose group it is."""
        self._pool_of: list[int] = []

    def exchange(self, world: World, send: Send) -> Exchange:
        if len(self._pool_of) != world.sites:
            self._group(world)
        first_reports = True
        while True:
            envelopes = yield Wait.MESSAGE
            if reports := [(site, m) for site, m in envelopes if isinstance(m, SiteReport)]:
                gaps = {
                    site for pool in range(len(self._pools)) for site in self._add(pool, reports)
                }
                send(sorted(gaps), Resend())
                for number, pool in enumerate(self._pools):
                    if first_reports:
                        pool.count_silence()
                    if first_reports or pool.table.in_news.any():
                        self._send_news(number, send)
                first_reports = False
            for site, message in envelopes:
                if isinstance(message, Resend):
                    number = self._pool_of[site]
                    held = self._pools[number].table.holders.any(axis=1)
                    send([site], self._digest(number, np.flatnonzero(held), COMPLETE))

    def _group(self, world: World) -> None:
        number: dict[tuple[int, ...], int] = {}
        groups = (nearby(world, site, self._neighbours).sites for site in range(world.sites))
        self._pool_of = [number.setdefault(tuple(sites.tolist()), len(number)) for sites in groups]
        self._members = [list(members) for members in number]
        self._pools = [PooledReports(len(group), self._history, self._memory) for group in number]
        self._serials, self._served = [0] * len(number), [[] for _ in number]
        for site, pool in enumerate(self._pool_of):
            self._served[pool].append(site)

    def _add(self, number: int, reports: list[tuple[int, SiteReport]]) -> list[int]:
        """Gives a pool its members' reports. Returns the sites of which it has missed one."""
        pool, gaps = self._pools[number], []
        position_of = {site: position for position, site in enumerate(self._members[number])}
        for site, report in reports:
            if site in position_of:
                pool.most_held = max(pool.most_held, report.held)
                if not pool.collect(position_of[site], report):
                    gaps.append(site)
        pool.take_collected()
        return gaps

    def _send_news(self, number: int, send: Send) -> None:
        pool, since = self._pools[number], self._serials[number] or COMPLETE
        self._serials[number] += 1
        send(self._served[number], self._digest(number, pool.table.in_news.nonzero()[0], since))
        # The rates tell the pool which rows to forget.
        pool.update_rates()

    def _digest(self, number: int, news: Ints, since: int) -> Digest:
        pool, news = self._pools[number], news[:_MOST_ITEMS]
        rows = pool.table.rows[news]
        expiring = rows if (rows["lifetime"] < FOREVER).any() else rows[:0]
        return Digest(
            self._serials[number],
            since,
            rows["item"],
            rows["size"],
            floats(rows["heard"]),
            pool.table.holders[news].tobytes(),
            floats(expiring["lifetime"]),
            expiring["group_expires"],
            ints(pool.members["new_requests"]),
            *(pool.members[name].copy() for name in _OF_MEMBERS[1:]),
        )
