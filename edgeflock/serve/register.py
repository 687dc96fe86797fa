"""Gives live items the numbers and fixed sizes that policies work with."""

from collections.abc import Iterable
from typing import NamedTuple

Sized = tuple[str, int]
"""An item and its size. An item whose size changes is a new one to a policy."""


class Additions(NamedTuple):
    edition: int
    first: int
    items: list[Sized]


class Register:
    """The service's own process keeps the original, and each actor a copy.

    A number never changes within an edition. When numbers run out, a new edition starts from
    nothing, and each site begins again from its log.
    """

    def __init__(self, edition: int = 0) -> None:
        self.edition = edition
        self.items: list[Sized] = []
        self.numbers: dict[Sized, int] = {}

    def add(self, items: Iterable[Sized]) -> None:
        for item in items:
            if item not in self.numbers:
                self.numbers[item] = len(self.items)
                self.items.append(item)

    def extended(self, items: Iterable[Sized], limit: int) -> "Register":
        """This register with `items` added, or the next edition if that would pass `limit`."""
        new = [item for item in items if item not in self.numbers]
        if len(self.items) + len(new) <= limit:
            self.add(new)
            return self
        return Register(self.edition + 1)

    def since(self, known: Additions | None) -> Additions:
        """What a copy lacks, when `known` was the last that it got."""
        same = known is not None and known.edition == self.edition
        first = known.first + len(known.items) if known and same else 0
        return Additions(self.edition, first, self.items[first:])

    def updated(self, additions: Additions) -> "Register":
        register = self if additions.edition == self.edition else Register(additions.edition)
        register.add(additions.items)
        return register
