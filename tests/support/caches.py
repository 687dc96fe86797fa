"""Slow, obvious twins of the per-request caches, and a way to run a real one alone."""

from collections import Counter, deque
from fractions import Fraction

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import floats, ints
from edgeflock.model.events import RequestBatch
from support.worlds import make_world


def alone(policy, capacity, size, slots):
    """Yields whether each request hit, and the holdings, after each of `slots`: lists of items."""
    world, held = make_world([capacity], [], [[0]], size), set()
    for items in slots:
        policy.start(Neighbourhood(world, 0))
        batch = RequestBatch(ints(items), floats(size)[ints(items)], np.ones(len(items), int))
        changes = deque(zip(*(column.tolist() for column in policy.serve(batch)), strict=True))
        hits = []
        for row, item in enumerate(batch.item.tolist()):
            hits.append(item in held)
            while changes and changes[0][0] == row:
                _, changed, fill = changes.popleft()
                (held.add if fill else held.remove)(changed)
        assert sorted(held) == policy.held().tolist()
        yield hits, sorted(held)


class SlowFifo:
    def __init__(self, capacity, size):
        self.capacity, self.size = capacity, size
        self.held, self.used = {}, 0

    def get(self, item):
        """Whether one request hits."""
        if item in self.held:
            self.hit(item)
            return True
        if self.admits(item):
            self.take(item)
        return False

    def take(self, item):
        self.make_room(self.size[item])
        self.put(item)

    def make_room(self, size):
        while self.used + size > self.capacity:
            victim = self.victim()
            del self.held[victim]
            self.used -= self.size[victim]

    def put(self, item):
        self.held[item] = 0
        self.used += self.size[item]
        self.enter(item)

    def admits(self, item):
        return self.size[item] <= self.capacity

    def hit(self, item):
        self.held[item] += 1

    def enter(self, item):
        pass

    def victim(self):
        return next(iter(self.held))


class SlowLru(SlowFifo):
    def hit(self, item):
        self.held[item] = self.held.pop(item) + 1


class SlowLfu(SlowLru):
    def victim(self):
        return min(self.held, key=self.held.get)


class SlowGdsf(SlowLru):
    """With `as_libcachesim`, an item comes in before room is made, and so may evict itself."""

    def __init__(self, capacity, size, as_libcachesim=False):
        super().__init__(capacity, size)
        self.floor, self.priority, self.as_libcachesim = 0, {}, as_libcachesim

    def take(self, item):
        if not self.as_libcachesim:
            self.make_room(self.size[item])
        self.put(item)
        self.make_room(0)

    def hit(self, item):
        super().hit(item)
        self.enter(item)

    def enter(self, item):
        self.priority[item] = self.floor + (self.held[item] + 1) / self.size[item]

    def victim(self):
        victim = min(self.held, key=self.priority.get)
        self.floor = self.priority[victim]
        return victim


class SlowLfuda(SlowGdsf):
    def enter(self, item):
        self.priority[item] = self.floor + self.held[item] + 1


class LibcachesimLfuda(SlowLru):
    """A hit adds L to an item's priority, and L rises whenever no item is left at it."""

    def __init__(self, capacity, size):
        super().__init__(capacity, size)
        self.floor, self.priority = 0, {}

    def hit(self, item):
        super().hit(item)
        before, step = self.priority.pop(item), self.floor
        if before == self.floor:
            self.raise_floor()
        self.priority[item] = before + step

    def enter(self, item):
        self.priority[item] = self.floor + 1

    def victim(self):
        victim = min(self.held, key=self.priority.get)
        self.floor = self.priority.pop(victim)
        self.raise_floor()
        return victim

    def raise_floor(self):
        self.floor = min(self.priority.values(), default=self.floor)


class SlowAdmitting(SlowLru):
    """LRU behind an admission rule."""

    def __init__(self, capacity, size, rule):
        super().__init__(capacity, size)
        self.rule, self.seen, self.since = rule, Counter(), 0

    def get(self, item):
        if self.size[item] <= self.capacity:
            if self.since >= max(10 * len(self.held), 1000):
                self.seen, self.since = Counter({i: n // 2 for i, n in self.seen.items()}), 0
            self.since += 1
            self.seen[item] += 1
        return super().get(item)

    def admits(self, item):
        if not super().admits(item):
            return False
        if self.rule == "second-hit":
            return self.seen[item] >= 2
        if self.used + self.size[item] <= self.capacity:
            return True
        worth = [
            Fraction(self.seen[i], self.size[i] if self.rule == "size" else 1)
            for i in (item, self.victim())
        ]
        return worth[0] > worth[1]


class SlowSieve(SlowFifo):
    hand = 0

    def victim(self):
        order = list(self.held)
        while self.held[order[self.hand]]:
            self.held[order[self.hand]] = 0
            self.hand = (self.hand + 1) % len(order)
        victim = order[self.hand]
        self.hand %= max(len(order) - 1, 1)
        return victim


class SlowS3Fifo(SlowFifo):
    """With `as_libcachesim`, it has the two rules that libcachesim adds to the published one."""

    def __init__(self, capacity, size, as_libcachesim=False):
        super().__init__(capacity, size)
        self.small, self.main, self.ghost = (SlowFifo(0, size) for _ in range(3))
        self.ghost.capacity = Fraction(9, 10) * capacity
        self.as_libcachesim, self.warming = as_libcachesim, as_libcachesim

    def admits(self, item):
        return self.size[item] <= (self.capacity // 10 if self.as_libcachesim else self.capacity)

    def take(self, item):
        self.returns = item in self.ghost.held
        if self.returns:
            self.move(item, self.ghost, None)
        super().take(item)

    def enter(self, item):
        spills = self.warming and self.small.used >= self.capacity // 10
        self.move(item, None, self.main if self.returns or spills else self.small)

    def victim(self):
        self.warming = False
        if self.main.used <= self.ghost.capacity:
            while self.small.held:
                item = self.small.victim()
                if self.held[item] < 2:
                    self.move(item, self.small, None)
                    self.ghost.get(item)
                    return item
                self.held[item] = 0
                self.move(item, self.small, self.main)
        while self.held[item := self.main.victim()]:
            self.held[item] = min(self.held[item], 3) - 1
            self.move(item, self.main, self.main)
        self.move(item, self.main, None)
        return item

    def move(self, item, source, target):
        if source:
            del source.held[item]
            source.used -= self.size[item]
        if target:
            target.held[item] = 0
            target.used += self.size[item]
