"""The requests that a site has served, by public key. It never learns an address.

A row's rowid is the last row's plus its own size. So the log's length in bytes is known without
reading it, and it is cut to its limit by rowid alone. The releases numbered their rows 1, 2, 3, and
those count as a byte each.
"""

import sqlite3
import time
from collections import Counter
from concurrent.futures import Future
from typing import NamedTuple

from edgeflock.serve.proxy.disk.database import SiteDatabase, in_bulk

ROW_BYTES = 48
"""What a row takes besides its user and item, with its entry in the index by time."""
MOST_UNTAKEN = 200_000
"""The distinct requests that are counted for one slot of the policy."""
_COLUMNS = int, bytes, str, int, int
_INSERT = "INSERT INTO requests (rowid, time, user, item, size, count) VALUES {}"


class LoggedRequest(NamedTuple):
    """Who asked for what. In public mode the user is empty."""

    user: bytes
    item: str
    size: int


class SiteLog:
    """Counts requests for the policy, and writes them and the contracts to the database."""

    def __init__(self, database: SiteDatabase, most_bytes: float) -> None:
        self.most_bytes = most_bytes
        self.counts_items = True
        """Whether `take` gives the requests. A per-request policy has seen them already."""
        self._db = database
        self._unwritten: dict[tuple[bytes, str, int], int] = {}
        self._untaken: Counter[LoggedRequest] = Counter()
        self._distances: Counter[float] = Counter()

    def note(self, request: tuple[bytes, str, int], distance: float) -> None:
        """Takes a `LoggedRequest`'s fields. The `distance` of the origin is infinite."""
        unwritten, untaken = self._unwritten, self._untaken
        unwritten[request] = unwritten.get(request, 0) + 1
        if self.counts_items and (len(untaken) < MOST_UNTAKEN or request in untaken):
            untaken[LoggedRequest(*request)] += 1
        self._distances[distance] += 1

    def take(self) -> tuple[Counter[LoggedRequest], Counter[float]]:
        """The requests since the last call, and how many were served from each distance."""
        taken = self._untaken, self._distances
        self._untaken, self._distances = Counter(), Counter()
        return taken

    def flush(self) -> None:
        counts, self._unwritten, now = self._unwritten, {}, int(time.time())

        def write(database: sqlite3.Connection) -> None:
            (end,) = database.execute("SELECT coalesce(max(rowid), 0) FROM requests").fetchone()
            rows = [
                (end := end + ROW_BYTES + len(user) + len(item), now, user, item, size, count)
                for (user, item, size), count in counts.items()
            ]
            in_bulk(database, _INSERT, rows)
            database.execute("DELETE FROM requests WHERE rowid <= ?", (end - self.most_bytes,))

        if counts:
            self._db.transaction(write)

    def keep_contract(self, contract: bytes) -> Future[None]:
        return self._db.write("INSERT INTO contracts VALUES (?, ?)", [(time.time(), contract)])

    def expire(self, idle_seconds: float, keep_seconds: float) -> None:
        """Forgets users and items that have been idle, and all that is too old."""
        now = time.time()
        for table in ("requests", "contracts"):
            self._db.write(f"DELETE FROM {table} WHERE time < ?", [(now - keep_seconds,)])
        self._db.write(
            "DELETE FROM requests WHERE time < ?1 AND ("
            "user NOT IN (SELECT user FROM requests WHERE time >= ?1) OR "
            "item NOT IN (SELECT item FROM requests WHERE time >= ?1))",
            [(now - idle_seconds,)],
        )

    async def latest(self, rows: int) -> list[tuple[int, LoggedRequest, int]]:
        """The time, request and count of the log's last rows, oldest first."""
        self.flush()
        found = await self._db.read("SELECT * FROM requests ORDER BY rowid DESC LIMIT ?", rows)
        sound = (row for row in reversed(found) if tuple(map(type, row)) == _COLUMNS)
        return [(when, LoggedRequest(*asked), count) for when, *asked, count in sound]
