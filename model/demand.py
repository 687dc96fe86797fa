"""Requests as they arrive, and demand: their counts by zone and item."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints
from edgeflock.model.pairs import first_of, pair, second_of


@dataclass(frozen=True, eq=False)
class Requests:
    """One slot's requests in order of arrival. A row stands for `count` requests running."""

    user: Ints
    zone: Ints
    item: Ints
    count: Ints
    time: Floats | None = None
    """Seconds from the run's start, rising. Only a run with a clock has it. All the requests of
    one row come at once."""

    def __len__(self) -> int:
        return len(self.item)

    def take(self, rows: Ints | Bools | slice) -> "Requests":
        time = None if self.time is None else self.time[rows]
        return Requests(self.user[rows], self.zone[rows], self.item[rows], self.count[rows], time)


class Workload(Protocol):
    """The requests of a whole run. Any slot can be asked for at any time, with the same answer."""

    @property
    def slots(self) -> int: ...

    def requests(self, slot: int) -> Requests: ...


@dataclass(frozen=True, eq=False)
class Demand:
    """Requests, seen or expected, counted by zone and item. Sorted by item, then zone."""

    zone: Ints
    item: Ints
    count: Floats

    @classmethod
    def of(cls, zone: ArrayLike = (), item: ArrayLike = (), count: ArrayLike = ()) -> Self:
        """Sorts the entries, adds up repeats and drops zeros."""
        if not len(key := pair(ints(item), ints(zone))):
            return cls(ints(), ints(), floats())
        distinct, entry = np.unique(key, return_inverse=True)
        total = floats(np.bincount(entry, floats(count), len(distinct)))
        distinct = distinct[total > 0]
        return cls(second_of(distinct), first_of(distinct), total[total > 0])

    @classmethod
    def total(cls, parts: Iterable["Demand"]) -> Self:
        """The sum of several demands."""
        columns = zip(*((part.zone, part.item, part.count) for part in parts), strict=True)
        return cls.of(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.item)

    def where(self, keep: Bools) -> "Demand":
        """The entries marked in `keep`."""
        return Demand(self.zone[keep], self.item[keep], self.count[keep])

    def by_item(self) -> tuple[Ints, Floats]:
        """The items in demand, in order, and each one's count over all zones."""
        items, entry = np.unique(self.item, return_inverse=True)
        return items, floats(np.bincount(entry, self.count, len(items)))
