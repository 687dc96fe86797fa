"""The base class of a per-request cache of one's own, written in plain Python.

`PythonStore` runs the same loop as the compiled store of `store.py`, and asks the user's
`CachePolicy` at each choice. On a miss that is admitted, it calls `victim` and `evicted` until the
item fits, and then `filled`. The store alone keeps the contents and the space used, so a policy
cannot overfill it, and a victim that is not held is an error.
"""

from collections import Counter
from copy import deepcopy
from typing import Any

import numpy as np

from edgeflock.agents.policies.caches.admission import (
    ADMISSIONS,
    ALL,
    SECOND_HIT,
    halving_period,
    outranks,
)
from edgeflock.agents.policies.caches.base import EvictingCache
from edgeflock.model.arrays import SLACK, Bools, Ints, ints
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.protocol.state import attributes


class CachePolicy(EvictingCache):
    """A cache that changes request by request. Each site has its own copy.

    edgeflock keeps the contents and the free space, and calls the methods below. An item is a
    number that tells it from the others, and means nothing more. The options of the built-in
    caches, such as `cooperate` and `route`, work on it too.
    """

    def hit(self, item: int) -> None:
        """An item that the cache holds was requested."""

    def admits(self, item: int, size: float) -> bool:
        """An item that it lacks was requested. Says whether to take it in."""
        return True

    def victim(self) -> int:
        """The item to evict next. Only `evicted` says that it has gone."""
        raise NotImplementedError("define victim(self), which returns the item to evict next")

    def evicted(self, item: int) -> None:
        """The item has left the cache: as a victim, or by a purge."""

    def filled(self, item: int, size: float) -> None:
        """The item has come into the cache."""

    def _new_store(self, capacity: float) -> "PythonStore":
        # The front store is made first, and gets a copy of the state that the main one uses.
        is_front = bool(self.front) and self._front is None
        return PythonStore(capacity, deepcopy(attributes(self)) if is_front else None)

    def _serve(self, store: "PythonStore", requests: RequestBatch) -> Changes:
        return store.serve(store.rule(self), ADMISSIONS.index(self.admit), requests)

    def _discard(self, store: "PythonStore", item: int) -> None:
        if item in store.sizes:
            store.evict(store.rule(self), item)


class PythonStore:
    """A cache of one capacity, which asks a `CachePolicy` what to admit and evict."""

    def __init__(self, capacity: float, state: dict[str, Any] | None) -> None:
        self.sizes: dict[int, float] = {}
        self._room, self._used = capacity + SLACK, 0.0
        self._state = state
        self._seen: Counter[int] = Counter()
        self._since_halving = 0

    def rule(self, policy: CachePolicy) -> CachePolicy:
        """The policy itself, or for a front store a second one with attributes of its own."""
        if self._state is None:
            return policy
        second = object.__new__(type(policy))
        second.__dict__ = self._state
        return second

    def serve(self, rule: CachePolicy, admission: int, requests: RequestBatch) -> Changes:
        changes = []
        columns = requests.item.tolist(), requests.size.tolist(), requests.count.tolist()
        for row, (item, size, count) in enumerate(zip(*columns, strict=True)):
            if size > self._room:
                continue
            if admission != ALL:
                self._count(item, count)
            if item in self.sizes:
                rule.hit(item)
            elif count == 1 and self._admits(rule, admission, item, size):
                while self._used + size > self._room:
                    changes.append((row, victim := self._victim(rule), False))
                    self.evict(rule, victim)
                self.sizes[item] = size
                self._used += size
                changes.append((row, item, True))
                rule.filled(item, size)
        return Changes.of(changes)

    def evict(self, rule: CachePolicy, item: int) -> None:
        size = self.sizes.pop(item)
        self._used = self._used - size if self.sizes else 0.0
        rule.evicted(item)

    def holds(self, items: Ints) -> Bools:
        return np.array([item in self.sizes for item in items.tolist()], bool)

    def held(self) -> Ints:
        return ints(sorted(self.sizes))

    def _admits(self, rule: CachePolicy, admission: int, item: int, size: float) -> bool:
        if (admission == SECOND_HIT and self._seen[item] < 2) or not rule.admits(item, size):
            return False
        if admission in (ALL, SECOND_HIT) or self._used + size <= self._room:
            return True
        victim = self._victim(rule)
        return outranks(admission, self._seen[item], size, self._seen[victim], self.sizes[victim])

    def _victim(self, rule: CachePolicy) -> int:
        victim = rule.victim()
        if not isinstance(victim, int | np.integer) or victim not in self.sizes:
            raise ValueError(f"victim() returned {victim!r}. Return an item that the cache holds")
        return int(victim)

    def _count(self, item: int, count: int) -> None:
        if self._since_halving >= halving_period(len(self.sizes)):
            self._since_halving = 0
            self._seen = Counter({counted: n // 2 for counted, n in self._seen.items() if n > 1})
        self._since_halving += 1
        self._seen[item] += count
