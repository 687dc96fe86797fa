"""A site's request log, keyed by public key.

The log is four parallel columns (user, zone, item, count), to which each slot's rows are appended
as the slot ends. An index of where each slot starts makes the latest slots one slice. Readers get
that slice with each row weighted by `decay` to the power of its age, and scaled so that sums are
means per slot. Users are stored as small numbers, and a user's key is forgotten with their last
row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeflock.agents.numbering import add_up
from edgeflock.model.arrays import Bools, Floats, Ints, ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.pairs import first_of, pair, second_of

FADED = 0.01
"""A slot that weighs less than this, beside the latest, is left out of a decayed mean."""


@dataclass(frozen=True, eq=False)
class History:
    """Logged requests, oldest first. `count` is weighted so that sums are means per slot."""

    user: Ints
    zone: Ints
    item: Ints
    count: Floats
    age: Ints
    """How many logged slots came after the request's own."""


class RequestLog:
    """A site's record of which user asked for which item in each slot.

    A user or item without a request in the last `idle_slots` slots leaves the log, and nothing
    stays longer than `keep_slots`. `None` sets no limit.
    """

    def __init__(self, idle_slots: int | None = None, keep_slots: int | None = None) -> None:
        if any(limit is not None and limit < 1 for limit in (idle_slots, keep_slots)):
            raise ValueError("the log must keep requests for at least 1 slot")
        self.idle_slots = idle_slots
        self.keep_slots = keep_slots
        self.users: dict[bytes, int] = {}
        """Each public key's number. Numbers go by first request, and are never used again."""
        self.slots = ints()
        """The slots in the log, in order. Those in which the site was down are missing."""
        self.last = Demand.of()
        """The requests of the latest slot."""
        self._numbered = 0
        self._start = ints([0])
        # User, zone, item and count, each in its narrowest type: a city has thousands of logs.
        self._columns: list[NDArray[Any]] = [np.zeros(0, np.uint8) for _ in range(4)]

    def record(self, slot: int, keys: Sequence[bytes], requests: Requests) -> None:
        """Logs a whole slot, once, as it ends. `requests.user` indexes `keys`."""
        if len(self.slots) and slot != self.slots[-1] + 1:
            if slot <= self.slots[-1]:
                raise ValueError(f"slot {slot} cannot be logged after slot {self.slots[-1]}")
            self._expire(slot - 1)
        if np.count_nonzero(requests.count) < len(requests):
            requests = requests.take(requests.count > 0)
        added = self._number(keys, requests.user), requests.zone, requests.item, requests.count
        self._columns = [
            np.concatenate((old, _narrow(new)))
            for old, new in zip(self._columns, added, strict=True)
        ]
        self.slots = np.concatenate((self.slots, [slot]))
        self._start = np.concatenate((self._start, [self._start[-1] + len(requests)]))
        cell, count = add_up(pair(ints(requests.item), requests.zone), requests.count)
        self.last = Demand(second_of(cell), first_of(cell), count)
        self._expire(slot)

    def weights(self, decay: float = 1.0, slots: int | None = None) -> Floats:
        """What the latest slots weigh, oldest first: each `decay` times the next, and the last 1.

        They go back at most `slots`, and no further than they take to fade.
        """
        if not 0 <= decay <= 1:
            raise ValueError(f"decay must be from 0 to 1, not {decay:g}")
        if slots is not None and slots < 1:
            raise ValueError(f"slots must be at least 1, or None for all, not {slots}")
        lasting = 2 + int(math.log(FADED, decay)) if 0 < decay < 1 else len(self.slots)
        latest = self.slots[-min(slots or lasting, lasting) :]
        return _weights(float(decay), latest.tobytes()).copy()

    def history(self, decay: float = 1.0, slots: int | None = None) -> History:
        """The requests of the slots that `weights` covers. With a `decay` of 0, the last one's."""
        weight = self.weights(decay, slots)
        start = self._start[len(self.slots) - len(weight) :]
        first, rows = int(start[0]), start[1:] - start[:-1]
        user, zone, item, count = [column[first:].astype(np.int64) for column in self._columns]
        weighted = count * (weight / weight.sum()).repeat(rows)
        return History(user, zone, item, weighted, np.arange(len(rows) - 1, -1, -1).repeat(rows))

    def demand(self, decay: float = 1.0, slots: int | None = None) -> Demand:
        """Mean requests a slot by zone and item, weighted as in `history`."""
        history = self.history(decay, slots)
        return Demand.of(history.zone, history.item, history.count)

    def counts(self, key: bytes) -> dict[int, int]:
        """How often the holder of the public key `key` asked for each item."""
        user, _, item, count = self._columns
        theirs = user == self.users.get(key, -1)
        items, entry = np.unique(item[theirs], return_inverse=True)
        totals = ints(np.bincount(entry, count[theirs]))
        return dict(zip(items.tolist(), totals.tolist(), strict=True))

    def _number(self, keys: Sequence[bytes], user: Ints) -> Ints:
        first_row = np.full(len(keys), len(user))
        np.minimum.at(first_row, user, np.arange(len(user)))
        asking = first_row.argsort()[: np.count_nonzero(first_row < len(user))]
        asking_keys = [keys[index] for index in asking.tolist()]
        for key in asking_keys:
            if key not in self.users:
                self.users[key] = self._numbered
                self._numbered += 1
        number = np.zeros(len(keys), np.int64)
        number[asking] = [self.users[key] for key in asking_keys]
        return number[user]

    def _expire(self, now: int) -> None:
        def slots_before(limit: int | None) -> int:
            return int(self.slots.searchsorted(now - limit, "right")) if limit else 0

        too_old, idle = slots_before(self.keep_slots), slots_before(self.idle_slots)
        if not (too_old or idle):
            return
        user, _, item, _ = self._columns
        active = self._start[idle]
        keep = np.isin(user, user[active:]) & np.isin(item, item[active:])
        keep[: self._start[too_old]] = False
        if not keep.all():
            self._keep(keep)
        self.slots, self._start = self.slots[too_old:], self._start[too_old:]

    def _keep(self, keep: Bools) -> None:
        self._columns = [column[keep] for column in self._columns]
        self._start = np.concatenate(([0], np.cumsum(keep)))[self._start]
        present = set(np.unique(self._columns[0]).tolist())
        self.users = {key: user for key, user in self.users.items() if user in present}


@lru_cache(maxsize=16)
def _weights(decay: float, slots: bytes) -> Floats:
    """Nearly all sites have logged the same slots, and so share the answer."""
    logged = np.frombuffer(slots, np.int64)
    weight: Floats = decay ** (logged[-1:] - logged)
    return weight[weight >= FADED]


def _narrow(values: Ints) -> NDArray[Any]:
    largest = values[values.argmax()] if len(values) else 0
    return values.astype(np.min_scalar_type(largest)) if largest < 1 << 32 else values
