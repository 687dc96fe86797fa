"""The store of a per-request cache that is written in plain Python.

`PythonStore` runs the same loop as the compiled store of `store.py`, and asks the user's rule at
each choice. On a miss that is admitted, it calls `victim` and `evicted` until the item fits, and
then `filled`. The store alone keeps the contents and the space used, so a rule cannot overfill it,
and a victim that is not held is an error.

Items may also come and go between requests, when the rule's `decide` says so. Those changes take
effect here at once, and wait in `ahead` until the site carries them out. One that is undone in the
meantime is forgotten, and so is never paid for.
"""

from collections import Counter
from functools import cached_property
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from edgeflock.agents.policies.caches.admission import ALL, SECOND_HIT, halving_period, outranks
from edgeflock.model.arrays import SLACK, Bools, Ints, ints, random_stream
from edgeflock.model.events import Changes, RequestBatch


class Rule(Protocol):
    """The hooks of `CachePolicy` that the store calls."""

    def hit(self, item: int) -> None: ...
    def admits(self, item: int, size: float) -> bool: ...
    def victim(self) -> int: ...
    def evicted(self, item: int) -> None: ...
    def filled(self, item: int, size: float) -> None: ...


class Surroundings:
    """What a rule may read of its store and its site."""

    transient: ClassVar[tuple[str, ...]] = ("random",)

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self.number = self.slot = self.clock = 0

    @cached_property
    def random(self) -> np.random.Generator:
        """Each slot brings its own. This one serves a live site until its first slot starts."""
        return random_stream(0, "site", self.number, self.slot)


class PythonStore:
    """A cache of one capacity, which asks a `Rule` what to admit and evict."""

    def __init__(self, capacity: float, state: dict[str, Any] | None) -> None:
        self.sizes: dict[int, float] = {}
        self.surroundings = Surroundings(capacity)
        self.ahead: dict[int, bool] = {}
        """The changes that no request caused and the site has yet to make: True for a fill."""
        self._room, self._used = capacity + SLACK, 0.0
        self._state = state
        self._seen: Counter[int] = Counter()
        self._since_halving = 0

    def rule(self, policy: object) -> Rule:
        """The policy itself, or for a front store a second one with attributes of its own."""
        if self._state is None:
            return cast(Rule, policy)
        second = object.__new__(type(policy))
        second.__dict__ = self._state
        return cast(Rule, second)

    def serve(self, rule: Rule, admission: int, requests: RequestBatch) -> Changes:
        changes, surroundings = [], self.surroundings
        columns = requests.item.tolist(), requests.size.tolist(), requests.count.tolist()
        for row, (item, size, count) in enumerate(zip(*columns, strict=True)):
            surroundings.clock += count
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
                changes.append((row, item, True))
                self._fill(rule, item, size)
        # At a live site, a request may overtake a change that waits.
        for _, item, _ in changes if self.ahead else ():
            self.ahead.pop(item, None)
        return Changes.of(changes)

    def fetch(self, rule: Rule, item: int, size: float) -> None:
        """Takes in an item that nobody has asked for, unless it is larger than the cache."""
        if size > self._room:
            return
        while self._used + size > self._room:
            self.evict(rule, victim := self._victim(rule))
            self._note_ahead(victim, False)
        self._fill(rule, item, size)
        self._note_ahead(item, True)

    def replace(self, rule: Rule, sizes: dict[int, float]) -> None:
        """Holds exactly these items. Raises `ValueError`, and changes nothing, if they overfill."""
        if (needed := sum(sizes.values())) > self._room:
            raise ValueError(
                f"it overfills site {self.surroundings.number}: {needed:.15g} in a capacity of "
                f"{self.surroundings.capacity:.15g}. site.fetch() evicts to make room"
            )
        for item in [item for item in self.sizes if item not in sizes]:
            self.evict(rule, item)
            self._note_ahead(item, False)
        for item in [item for item in sizes if item not in self.sizes]:
            self._fill(rule, item, sizes[item])
            self._note_ahead(item, True)

    def take_ahead(self) -> Changes:
        """The changes that wait, evictions first."""
        waiting, self.ahead = sorted(self.ahead.items(), key=lambda change: change[1]), {}
        return Changes.of((0, item, fill) for item, fill in waiting)

    def evict(self, rule: Rule, item: int) -> None:
        size = self.sizes.pop(item)
        self._used = self._used - size if self.sizes else 0.0
        rule.evicted(item)

    def holds(self, items: Ints) -> Bools:
        return np.array([item in self.sizes for item in items.tolist()], bool)

    def held(self) -> Ints:
        return ints(sorted(self.sizes))

    def _fill(self, rule: Rule, item: int, size: float) -> None:
        self.sizes[item] = size
        self._used += size
        rule.filled(item, size)

    def _note_ahead(self, item: int, fill: bool) -> None:
        if self.ahead.pop(item, None) is None:
            self.ahead[item] = fill

    def _admits(self, rule: Rule, admission: int, item: int, size: float) -> bool:
        if (admission == SECOND_HIT and self._seen[item] < 2) or not rule.admits(item, size):
            return False
        if admission in (ALL, SECOND_HIT) or self._used + size <= self._room:
            return True
        victim = self._victim(rule)
        return outranks(admission, self._seen[item], size, self._seen[victim], self.sizes[victim])

    def _victim(self, rule: Rule) -> int:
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


def complete_released_stores(saved: dict[str, Any]) -> None:
    """Adds what release 32c4034's stores lack, among a policy's `saved` attributes."""
    for store in saved.values():
        if isinstance(store, PythonStore):
            store.surroundings, store.ahead = Surroundings(store._room - SLACK), {}
