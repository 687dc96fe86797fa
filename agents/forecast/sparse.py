"""Sparse counts by item, and the shortlist that keeps a forecast small."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.numbering import renumber, values_at
from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints
from edgeflock.model.pairs import pair, second_of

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
        items, entry = renumber(item)
        return cls(items, floats(np.bincount(entry, count, len(items))))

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
    listed = np.zeros(len(items), np.bool_)
    # Items that fit nowhere go last, lest one of them use up the room.
    count = np.where(size <= neighbourhood.room, count, count * 1e-20)
    for worth in (count, count / np.maximum(size, 1e-15)):
        # The sort is unstable, so the place in the list, below the worth's bits, settles ties.
        bits = worth.astype(np.float32).view(np.int32).astype(np.int64)
        order = second_of(np.sort(pair(-bits, np.arange(len(items)))))
        fitting = int(size[order].cumsum().searchsorted(room, "right"))
        listed[order[: max(fitting, _FEWEST_ITEMS)]] = True
    return listed


def rounded(count: Floats) -> Floats:
    """At single precision, messages halve, and one machine's last bits do not sway a policy."""
    return floats(count.astype(np.float32))
