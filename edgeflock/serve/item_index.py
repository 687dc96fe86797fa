"""Gives live items the numbers and fixed sizes that slot policies work with."""

from collections.abc import Iterable
from typing import NamedTuple

SizedItem = tuple[str, int]
"""An item and its size. An item whose size changes is a new one to a policy."""


class Additions(NamedTuple):
    """The items that a copy of the index lacks, from the number `first` on."""

    generation: int
    first: int
    items: list[SizedItem]


class ItemIndex:
    """Numbers items for slot policies. The `serve` process has the original, each actor a copy.

    A number never changes within a generation. When numbers run out, a new generation starts from
    nothing, and each site begins again from its log.
    """

    def __init__(self, generation: int = 0) -> None:
        self.generation = generation
        self.items: list[SizedItem] = []
        self.numbers: dict[SizedItem, int] = {}

    def add(self, items: Iterable[SizedItem]) -> None:
        for item in items:
            if item not in self.numbers:
                self.numbers[item] = len(self.items)
                self.items.append(item)

    def extended(self, items: Iterable[SizedItem], limit: int) -> "ItemIndex":
        """This index with `items` added, or the next generation if that would pass `limit`."""
        new = [item for item in items if item not in self.numbers]
        if len(self.items) + len(new) <= limit:
            self.add(new)
            return self
        return ItemIndex(self.generation + 1)

    def since(self, known: Additions | None) -> Additions:
        """What a copy lacks, when `known` was the last that it got."""
        same = known is not None and known.generation == self.generation
        first = known.first + len(known.items) if known and same else 0
        return Additions(self.generation, first, self.items[first:])

    def updated(self, additions: Additions) -> "ItemIndex":
        index = self if additions.generation == self.generation else ItemIndex(additions.generation)
        index.add(additions.items)
        return index
