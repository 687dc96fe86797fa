"""The requests that a site has served, by public key. It never learns an address."""

import time
from collections import Counter
from concurrent.futures import Future
from typing import NamedTuple

from edgeflock.serve.proxy.disk.records import Records


class Asked(NamedTuple):
    user: bytes
    item: str
    size: int


class Journal:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._unwritten: Counter[Asked] = Counter()
        self._untaken: Counter[Asked] = Counter()
        self._distances: Counter[float] = Counter()

    def note(self, asked: Asked, distance: float) -> None:
        """`distance` is where it was served from: infinite for the origin."""
        self._unwritten[asked] += 1
        self._untaken[asked] += 1
        self._distances[distance] += 1

    def take(self) -> tuple[Counter[Asked], Counter[float]]:
        """The requests since the last call, and how many were served from each distance."""
        taken = self._untaken, self._distances
        self._untaken, self._distances = Counter(), Counter()
        return taken

    def flush(self) -> None:
        counts, self._unwritten, now = self._unwritten, Counter(), int(time.time())
        if counts:
            rows = ((now, *asked, count) for asked, count in counts.items())
            self._records.write("INSERT INTO requests VALUES (?, ?, ?, ?, ?)", rows)

    def keep_contract(self, contract: bytes) -> Future[None]:
        return self._records.write("INSERT INTO contracts VALUES (?, ?)", [(time.time(), contract)])

    def expire(self, idle_seconds: float, keep_seconds: float) -> None:
        """Forgets users and items that have been idle, and all that is too old."""
        now = time.time()
        for table in ("requests", "contracts"):
            self._records.write(f"DELETE FROM {table} WHERE time < ?", [(now - keep_seconds,)])
        self._records.write(
            "DELETE FROM requests WHERE time < ?1 AND ("
            "user NOT IN (SELECT user FROM requests WHERE time >= ?1) OR "
            "item NOT IN (SELECT item FROM requests WHERE time >= ?1))",
            [(now - idle_seconds,)],
        )

    async def latest(self, rows: int) -> list[tuple[int, Asked, int]]:
        """The time, request and count of the log's last rows, oldest first."""
        self.flush()
        found = await self._records.read("SELECT * FROM requests ORDER BY rowid DESC LIMIT ?", rows)
        return [(when, Asked(*asked), count) for when, *asked, count in reversed(found)]
