"""The requests that a site has served, by public key. It never learns an address."""

import time
from collections import Counter
from concurrent.futures import Future
from typing import NamedTuple

from edgeflock.serve.proxy.disk.database import SiteDatabase


class LoggedRequest(NamedTuple):
    """Who asked for what. In public mode the user is empty."""

    user: bytes
    item: str
    size: int


class SiteLog:
    """Counts requests for the policy, and writes them and the contracts to the database."""

    def __init__(self, database: SiteDatabase) -> None:
        self._db = database
        self._unwritten: Counter[LoggedRequest] = Counter()
        self._untaken: Counter[LoggedRequest] = Counter()
        self._distances: Counter[float] = Counter()

    def note(self, request: LoggedRequest, distance: float) -> None:
        """`distance` is where it was served from: infinite for the origin."""
        self._unwritten[request] += 1
        self._untaken[request] += 1
        self._distances[distance] += 1

    def take(self) -> tuple[Counter[LoggedRequest], Counter[float]]:
        """The requests since the last call, and how many were served from each distance."""
        taken = self._untaken, self._distances
        self._untaken, self._distances = Counter(), Counter()
        return taken

    def flush(self) -> None:
        counts, self._unwritten, now = self._unwritten, Counter(), int(time.time())
        if counts:
            rows = ((now, *asked, count) for asked, count in counts.items())
            self._db.write("INSERT INTO requests VALUES (?, ?, ?, ?, ?)", rows)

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
        return [(when, LoggedRequest(*asked), count) for when, *asked, count in reversed(found)]
