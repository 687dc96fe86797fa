"""Sparse counts by item, and the shortlist that keeps a forecast small.

A site sees far more items than could ever be cached near it, and each one in a forecast costs time
and message bytes. `shortlist` ranks the items twice, by count and by count per unit of size, and
follows each ranking until it has filled the capacity within reach of the site's users. An item on
either list is forecast.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.numbering import add_up, values_at
from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints
from edgeflock.model.kernel import kernel
from edgeflock.model.sorted_arrays import stable_order

# A shorter list would save nothing.
_FEWEST_ITEMS = 128
# A held item that slips a few places must keep its forecast, or it is evicted and fetched again.
_OWN_CAPACITIES = 4


class ItemCounts(NamedTuple):
    """A sparse vector: a count for each of some items, sorted by item."""

    item: Ints
    count: Floats  # type: ignore[assignment]

    @classmethod
    def of(cls, item: Ints, count: Floats) -> Self:
        """Adds up repeats."""
        return cls(*add_up(item, count))

    @classmethod
    def blend(cls, parts: Iterable[tuple[float, "ItemCounts"]]) -> Self:
        """The weighted sum of `parts`."""
        items, counts = [ints()], [floats()]
        for weight, part in parts:
            items.append(part.item)
            counts.append(weight * part.count)
        return cls.of(np.concatenate(items), np.concatenate(counts))

    def at(self, items: Ints) -> Floats:
        return values_at(self.item, self.count, items)

    def where(self, keep: Bools) -> "ItemCounts":
        return ItemCounts(self.item[keep], self.count[keep])

    def over(self, total: float) -> "ItemCounts":
        return ItemCounts(self.item, self.count / (total or 1))


def shortlist(items: Ints, count: Floats, neighbourhood: Neighbourhood) -> Bools:
    """Marks the items that stand a chance of being cached within reach of the site's users.

    They are those that would fill all that room, taken by count or by count for their size.
    """
    size = neighbourhood.items.size[items]
    room = max(neighbourhood.room, _OWN_CAPACITIES * neighbourhood.capacity)
    if len(items) <= _FEWEST_ITEMS or size.sum() <= room:
        return np.ones(len(items), np.bool_)
    return _likeliest(floats(count), size, float(room), neighbourhood.room)


@kernel
def _likeliest(count: Floats, size: Floats, room: float, largest: float) -> Bools:
    listed, worth = np.zeros(len(size), np.bool_), np.empty(len(size), np.float32)
    bits, key = worth.view(np.int32), np.empty(len(size), np.int64)
    for per_size in range(2):
        for item in range(len(size)):
            # Items that fit nowhere go last, lest one of them use up the room.
            requests = count[item] if size[item] <= largest else count[item] * 1e-20
            worth[item] = requests / max(size[item], 1e-15) if per_size else requests
        for item in range(len(size)):
            key[item] = ~bits[item]
        used = 0.0
        for rank, item in enumerate(stable_order(key)):
            used += size[item]
            if used > room and rank >= _FEWEST_ITEMS:
                break
            listed[item] = True
    return listed


def rounded(count: Floats) -> Floats:
    """At single precision, messages halve, and one machine's last bits do not sway a policy."""
    return floats(count.astype(np.float32))
