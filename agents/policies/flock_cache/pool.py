"""What a node knows from the reports of a group of nearby sites: rates, and who holds what."""

from collections.abc import Mapping

import numpy as np

from edgeflock.agents.policies.flock_cache.messages import COMPLETE, SiteReport
from edgeflock.agents.policies.flock_cache.popularity import Popularity, pooled_rate
from edgeflock.agents.policies.flock_cache.profiles import PROFILE, surplus
from edgeflock.agents.policies.flock_cache.table import ItemArrays, ItemTable, find_or_add
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.kernel import leaf_kernel

LEAST_ROWS = 4096
SILENT_SLOTS = 2
"""A site that has not been heard for this many slots is taken to be down, and to hold nothing."""
_UNKNOWN = -2


class PooledReports:
    """Sites go by their position in the group, from 0 to `sites` - 1.

    The table has at most `history` rows for each item that was held at once, or `LEAST_ROWS`.
    """

    def __init__(
        self, sites: int, history: int, learn: bool = True, primaries: bool = True
    ) -> None:
        self.table = ItemTable()
        self.popularity = Popularity(learn)
        self.most_held = 0
        self._history, self._primaries = history, primaries
        self.regroup(sites)

    def regroup(self, sites: int) -> None:
        """Begins again with another group of sites. What it has learnt of the items stays."""
        self.requests = np.ones(sites)
        """Each site's recent requests: those of each earlier slot count half as much."""
        self._new_requests = np.zeros(sites)
        self._serial = [_UNKNOWN] * sites
        self._silent = np.zeros(sites, np.int64)
        self.profiles = np.zeros((sites, PROFILE))
        self.table.rows["holders"], self.table.rows["primary"] = 0, -1

    def shares(self) -> Floats:
        """Each site's share of the requests. One that is taken to be down has none."""
        requests = self.requests * (self._silent < SILENT_SLOTS)
        return floats(requests / max(requests.sum(), 1e-9))

    def take(self, reports: Mapping[int, SiteReport]) -> list[int]:
        """Takes reports by position. Returns the sites of which it has missed an earlier one."""
        gaps, complete = [], 0
        for position, report in reports.items():
            if report.since == COMPLETE:
                complete |= 1 << position
            if report.since in (COMPLETE, self._serial[position]):
                self._serial[position] = report.serial
            else:
                gaps.append(position)
            self.profiles[position] = report.profile
        if complete:
            self._drop(complete)
        if reports:
            item = np.concatenate([report.item for report in reports.values()])
            size = np.concatenate([report.size for report in reports.values()])
            code = np.concatenate([report.code for report in reports.values()])
            positions = ints(list(reports))
            sender = positions.repeat([len(report.item) for report in reports.values()])
            self._silent[positions] = -1
            done = 0
            while len(item) > (
                done := _take(self.table.arrays, item, size, code, sender, done, self._new_requests)
            ):
                self.make_room()
        return gaps

    def advance(self) -> None:
        """Ends the reports of a slot, and brings rates and primary holders up to date."""
        self._silent += 1
        for position in np.flatnonzero(self._silent == SILENT_SLOTS).tolist():
            self._serial[position] = _UNKNOWN
            self._drop(1 << position)
        table, requests = self.table.arrays, float(self._new_requests.sum())
        if requests:
            # Slots may be too short to show how the traffic is spread.
            kept = max(0.5, 1 - requests / (16 * len(self.requests)))
            self.requests = self.requests * kept + self._new_requests + 0.01
            self._new_requests[:] = 0
        self.popularity.update(table, requests, self.table.used)
        if self._primaries:
            terms = self.popularity.rates.terms
            _choose_primaries(table, np.flatnonzero(table.changed), terms, self.profiles)

    def _drop(self, bits: int) -> None:
        _drop_holders(self.table.arrays, bits)

    def make_room(self) -> None:
        """Doubles the full table or, at its limit, forgets the quarter least likely to matter."""
        limit = max(LEAST_ROWS, self._history * self.most_held)
        if len(self.table) * 1.25 <= limit:
            self.table.grow(min(2 * len(self.table), limit))
            return
        table, rates = self.table.arrays, self.popularity.rates
        priority = np.empty(len(self.table))
        _priorities(table, rates.terms, rates.first, priority)
        least = np.argsort(priority, kind="stable")[: len(priority) // 4]
        self.table.forget(least[priority[least] < np.inf])
        self.popularity.recount(self.table.arrays)


@leaf_kernel
def _take(
    table: ItemArrays,
    item: Ints,
    size: Floats,
    code: Ints,
    sender: Ints,
    begin: int,
    requests: Floats,
) -> int:
    """Returns the entry at which the table was full, or else their number."""
    for entry in range(begin, len(item)):
        number = find_or_add(table, item[entry], size[entry])
        if number < 0:
            return entry
        count = code[entry] >> 2
        requests[sender[entry]] += count
        # A burst at one site says less of the others than as many requests from all over.
        table.heard[number] += np.sqrt(count)
        if code[entry] & 1:
            table.rows[number]["holders"] |= 1 << sender[entry]
        elif code[entry] & 2:
            table.rows[number]["holders"] &= ~(1 << sender[entry])
        table.changed[number] = True
    return len(item)


@leaf_kernel
def _drop_holders(table: ItemArrays, bits: int) -> None:
    for number in range(len(table.rows)):
        if table.rows[number]["holders"] & bits:
            table.rows[number]["holders"] &= ~bits
            table.changed[number] = True


@leaf_kernel
def _choose_primaries(table: ItemArrays, rows: Ints, terms: Floats, profiles: Floats) -> None:
    """The primary is the holder at which the only copy would have the largest surplus."""
    for number in rows:
        row = table.rows[number]
        row["primary"], most, rate = -1, -np.inf, pooled_rate(row, terms)
        for position in range(len(profiles) if row["holders"] else 0):
            if row["holders"] >> position & 1:
                its = surplus(profiles[position], rate, row["size"])
                if its > most:
                    row["primary"], most = position, its


@leaf_kernel
def _priorities(table: ItemArrays, terms: Floats, first: float, priority: Floats) -> None:
    for number in range(len(table.rows)):
        row = table.rows[number]
        rate = pooled_rate(row, terms) + first * (table.heard[number] + table.asked[number])
        if row["place"] >= 0 or table.announced[number]:
            priority[number] = np.inf
        else:
            priority[number] = 16 * max(rate, first / 16) if row["holders"] else rate
