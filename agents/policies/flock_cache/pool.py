"""What a node knows from the reports of a group of sites: rates, shares, and who holds what.

Under `flock-cache` each site has a pool, and under `central-cache` the coordinator has one for each
group. Reports are collected as they come, and then taken in together. They are numbered,
so a gap shows, and the caller then asks for a complete one. A site that stays silent is taken to
hold nothing. The table grows up to a limit, and from then on forgets what is least likely to
matter.
"""

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import (
    BUSY_KEPT,
    IDLE_REQUESTS,
    SHARE_KEPT,
    SHARE_REQUESTS,
    SILENT_SLOTS,
)
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, ENTRY, HEADER, SiteReport
from edgeflock.agents.policies.flock_cache.popularity import (
    add_up_classes,
    new_popularity,
    pooled_rate,
    update,
)
from edgeflock.agents.policies.flock_cache.table import (
    NO_ROW,
    NO_SITE,
    NOT_HELD,
    ItemTable,
    Records,
    bytes_a_row,
    find_or_add,
    holder_bytes,
    is_holder,
    next_holder,
    preload,
    set_holder,
)
from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.kernel import inner_kernel, leaf_kernel

FIRST_ROWS, LEAST_ROWS = 1024, 4096
ROWS_A_HELD_ITEM = 3
"""Whatever the limits: one for the item, one for another that left since the report, one spare."""
_LEAST_GROWTH = 1.25
"""A table that may grow by less than this is at its limit, since growing copies it."""
_FORGOTTEN_SHARE = 0.25
_HELD_ELSEWHERE = 16
"""A row that knows of a peer's copy counts this many times, since no report will say so again."""
_PRELOADED = 128
"""Rows at a time. So many fit in the processor's first cache."""
_UNKNOWN_SERIAL = -2
MEMBER = np.dtype(
    [
        ("share", "f8"),  # of the group's requests; 0 while it is taken to be down
        ("busy_share", "f8"),  # its share in the slot of a typical request of its own
        ("saving_per_byte", "f8"),  # these five are as in its last report
        ("saving_per_request", "f8"),
        ("threshold", "f8"),
        ("origin_pace", "f8"),
        ("peer_pace", "f8"),
        ("new_requests", "f8"),
        ("recent_requests", "f8"),
        ("busy_requests", "f8"),
        ("silent_slots", "i8"),
        ("preloaded", "i8"),  # never read: see `preload`
    ],
    align=True,
)


class PooledReports:
    """Sites go by their position in the group.

    The table has at most `history` rows for each item that was held at once, in `memory` bytes.
    """

    def __init__(self, sites: int, history: int, memory: float, learns: bool = True) -> None:
        self.table = ItemTable.of(FIRST_ROWS, sites)
        self.popularity = new_popularity(learns)
        self.most_held = 0
        self._history, self._memory = history, memory
        self.regroup(sites)

    def regroup(self, sites: int) -> None:
        """Begins again with another group of sites. What it has learnt of the items stays."""
        self.members = np.zeros(sites, MEMBER)
        self.members["share"], self.members["recent_requests"] = 1 / sites, 1
        holders = np.zeros((len(self.table.rows), holder_bytes(sites)), np.uint8)
        self.table = self.table._replace(holders=holders)
        self._serial = [_UNKNOWN_SERIAL] * sites
        self._senders: list[int] = []
        self._collected: list[tuple[bytes, bytes]] = []

    def collect(self, position: int, report: SiteReport) -> bool:
        """Keeps a report for `take_collected`. Returns False if one before it was missed."""
        self._senders.append(position)
        self._collected.append(report.records)
        if report.since != self._serial[position] and report.since != COMPLETE:
            return False
        self._serial[position] = report.serial
        return True

    def take_collected(self) -> None:
        """Notes the reports' counts and holdings, and leaves the rates as they are."""
        if not self._senders:
            return
        headers, entries = (b"".join(parts) for parts in zip(*self._collected, strict=True))
        reports = ints(self._senders), np.frombuffer(headers, HEADER), np.frombuffer(entries, ENTRY)
        self._senders, self._collected, done = [], [], 0
        while (done := _take(self.table, self.members, *reports, done)) < len(reports[-1]):
            self.make_room()

    def count_silence(self) -> None:
        """Comes once a slot, after its reports are taken."""
        if _count_silence(self.table, self.members):
            for position in np.flatnonzero(self.members["silent_slots"] > SILENT_SLOTS).tolist():
                self._serial[position] = _UNKNOWN_SERIAL

    def update_rates(self) -> Ints:
        """Returns the rows whose counts or holders have changed since the last call."""
        news = self.table.in_news.nonzero()[0]
        self.table.in_news.fill(False)
        _update(self.table, self.popularity, self.members, news)
        return news

    def make_room(self) -> None:
        """Doubles the full table or, at its limit, forgets the rows least likely to matter."""
        length = len(self.table.rows)
        affordable = int(self._memory) // bytes_a_row(len(self.members))
        needed = max(LEAST_ROWS, ROWS_A_HELD_ITEM * self.most_held)
        limit = max(min(self._history * self.most_held, affordable), needed)
        if length * _LEAST_GROWTH <= limit:
            self.table = self.table.grown(min(2 * length, limit))
            return
        priority = np.empty(length)
        _priorities(self.table, self.popularity, priority)
        self.table.forget(_least(priority, int(length * _FORGOTTEN_SHARE)))
        add_up_classes(self.popularity[0], self.table.rows)


def _least(priority: Floats, count: int) -> Ints:
    """The rows of the `count` least priorities that are finite. Among equals, the first."""
    limit = np.partition(priority, count - 1)[count - 1]
    below = np.flatnonzero(priority < limit)
    equal = np.flatnonzero(priority == limit)[: count - len(below) if limit < np.inf else 0]
    return np.concatenate((below, equal))


@leaf_kernel
def _take(
    table: ItemTable,
    members: Records,
    senders: Ints,
    headers: Records,
    entries: Records,
    begin: int,
) -> int:
    """Takes entries from `begin` on. Returns that at which the table was full, or their number."""
    end = 0
    for report in range(len(senders)):
        site, header = senders[report], headers[report]
        member, start, end = members[site], end, end + header["entries"]
        if header["complete"] and start >= begin:
            _drop_holder(table, site)
        member["saving_per_byte"] = header["saving_per_byte"]
        member["saving_per_request"] = header["saving_per_request"]
        member["origin_pace"], member["peer_pace"] = header["origin_pace"], header["peer_pace"]
        member["threshold"], member["silent_slots"] = header["threshold"], 0
        for at in range(max(start, begin), end):
            if (at - begin) % _PRELOADED == 0:
                member["preloaded"] = preload(table, entries[at : at + _PRELOADED])
            entry = entries[at]
            number = find_or_add(table, entry["item"], entry["size"])
            if number == NO_ROW:
                return at
            row = table.rows[number]
            member["new_requests"] += entry["requests"]
            # A burst at one site says less of the others than as many requests from all over.
            row["heard"] += np.sqrt(np.float32(entry["requests"]))
            row["lifetime"], table.in_news[number] = entry["lifetime"], True
            if entry["expires"] != row["group_expires"] and entry["holds"]:
                set_holder(table, number, site, False)
                if entry["expires"] > row["group_expires"] or next_holder(table, number, 0) < 0:
                    row["group_expires"] = entry["expires"]
            set_holder(table, number, site, entry["holds"])
    return len(entries)


@inner_kernel
def _drop_holder(table: ItemTable, site: int) -> None:
    for number in range(len(table.rows)):
        if is_holder(table, number, site):
            set_holder(table, number, site, False)
            table.in_news[number] = True


@leaf_kernel
def _count_silence(table: ItemTable, members: Records) -> bool:
    """Returns whether any site is taken to be down. The slot of a report counts as its first."""
    down = False
    for site in range(len(members)):
        members[site]["silent_slots"] += 1
        if members[site]["silent_slots"] == SILENT_SLOTS + 1:
            _drop_holder(table, site)
        down |= members[site]["silent_slots"] > SILENT_SLOTS
    return down


@leaf_kernel
def _update(table: ItemTable, popularity: Records, members: Records, news: Ints) -> None:
    requests = heard_from = 0.0
    for member in members:
        requests += member["new_requests"]
    kept = max(SHARE_KEPT, 1 - requests / (SHARE_REQUESTS * len(members)))
    for member in members:
        new, member["new_requests"] = member["new_requests"], 0.0
        if requests:
            member["recent_requests"] = member["recent_requests"] * kept + new + IDLE_REQUESTS
        if new:
            member["busy_requests"] = member["busy_requests"] * BUSY_KEPT + new
            weight = new / member["busy_requests"]
            member["busy_share"] += weight * (new / requests - member["busy_share"])
        member["share"] = member["recent_requests"] * int(member["silent_slots"] <= SILENT_SLOTS)
        heard_from += member["share"]
    for member in members:
        member["share"] /= heard_from or 1.0
    if requests:
        update(popularity[0], table, news, requests)


@leaf_kernel
def _priorities(table: ItemTable, popularity: Records, priority: Floats) -> None:
    first_rate = popularity[0]["first_rate"]
    for number in range(len(table.rows)):
        row = table.rows[number]
        rate = pooled_rate(popularity[0], row) + first_rate * (row["heard"] + row["unreported"])
        if row["heap_index"] != NOT_HELD or row["announced"]:
            rate = np.inf
        elif next_holder(table, number, 0) != NO_SITE:
            rate = max(rate * _HELD_ELSEWHERE, first_rate)
        priority[number] = rate
