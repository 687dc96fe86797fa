"""The option `keep_misses` of a slot policy: recent misses fill the space that it leaves.

The site's contents are in two parts. Placed items are those that the slot policy chose, and no
request evicts them. Spare items are misses, in LRU order, in whatever room the placed ones leave.
When a new placement drops an item, the item becomes spare, and goes only once its room is needed.
When it names a spare item, nothing is fetched.
"""

from collections import OrderedDict

from edgeflock.agents.policy import RequestPolicy
from edgeflock.model.arrays import SLACK, Floats, Ints, ints
from edgeflock.model.events import Changes, RequestBatch


class MissCache(RequestPolicy):
    """Holds the items that a slot policy placed, and others by LRU in the rest of the site."""

    cooperate = True

    def __init__(self, capacity: float) -> None:
        self._capacity = capacity + SLACK
        self._placed: dict[int, float] = {}
        self._spare: OrderedDict[int, float] = OrderedDict()
        self._room = self._free = self._capacity
        self._pending: list[tuple[int, int, bool]] = []

    def place(self, items: Ints, sizes: Floats) -> None:
        """Exactly these are now safe from eviction. `prefetch` gives the changes that follow."""
        before, self._placed = self._placed, dict(zip(items.tolist(), sizes.tolist(), strict=True))
        self._spare.update(before)
        fills = [(0, item, True) for item in self._placed if self._spare.pop(item, None) is None]
        self._room = self._capacity - sum(self._placed.values())
        self._free = self._room - sum(self._spare.values())
        self._pending += [*self._make_room(0, 0), *fills]

    def prefetch(self) -> Changes:
        pending, self._pending = self._pending, []
        return Changes.of(pending)

    def serve(self, requests: RequestBatch) -> Changes:
        changes = []
        columns = requests.item.tolist(), requests.size.tolist(), requests.count.tolist()
        for row, (item, size, count) in enumerate(zip(*columns, strict=True)):
            if item in self._spare:
                self._spare.move_to_end(item)
            elif item not in self._placed and count == 1 and size <= self._room:
                changes += [*self._make_room(row, size), (row, item, True)]
                self._spare[item] = size
                self._free -= size
        return Changes.of(changes)

    def discard(self, item: int) -> None:
        self._free += self._spare.pop(item, 0) + (size := self._placed.pop(item, 0))
        self._room += size

    def held(self) -> Ints:
        return ints(sorted([*self._placed, *self._spare]))

    def _make_room(self, row: int, size: float) -> list[tuple[int, int, bool]]:
        evictions = []
        while self._spare and self._free < size:
            item, freed = self._spare.popitem(last=False)
            self._free += freed
            evictions.append((row, item, False))
        return evictions
