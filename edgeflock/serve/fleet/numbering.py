"""Gives live items the numbers and fixed sizes that slot policies work with.

The coordinator has the original list, and each site a copy of its beginning. As a slot starts, a
site sends the items that it has no number for, and gets back what its copy lacks. A number never
changes within a generation. When the numbers run out, or another coordinator takes over, a new
generation starts from nothing, and each site's agent begins again from the site's log.
"""

import secrets
from collections.abc import Iterable, Sequence

from edgeflock.serve.fleet.links import Fleet, Peer
from edgeflock.serve.fleet.wire import AskNumbers, Numbers

SizedItem = tuple[str, int]
"""An item and its size. An item whose size changes is a new one to a policy."""

_FRAME_BYTES = 1 << 20
_ANSWER_SECONDS = 10.0


class ItemIndex:
    """One generation of numbers, or as much of it as has arrived."""

    def __init__(self, generation: int) -> None:
        self.generation = generation
        self.items: list[SizedItem] = []
        self.numbers: dict[SizedItem, int] = {}

    def add(self, items: Iterable[SizedItem]) -> None:
        for item in items:
            if item not in self.numbers:
                self.numbers[item] = len(self.items)
                self.items.append(item)


class Numbering:
    """The coordinator's side. It numbers at most `limit` items in a generation."""

    def __init__(self, fleet: Fleet, limit: int) -> None:
        self.index = _new_generation()
        self._limit = limit
        fleet.answer(AskNumbers, self._answer)

    async def _answer(self, _: str, asked: AskNumbers) -> Numbers:
        # A site of an earlier generation starts again, and will ask for other items.
        if asked.generation == self.index.generation:
            new = [item for item in asked.items if item not in self.index.numbers]
            if len(self.index.items) + len(new) > self._limit:
                self.index = _new_generation()
            else:
                self.index.add(new)
        index = self.index
        first = asked.known if asked.generation == index.generation else 0
        items = _one_frame(index.items, first)
        return Numbers(generation=index.generation, items=items, total=len(index.items))


async def updated(
    index: ItemIndex, wanted: Sequence[SizedItem], fleet: Fleet, coordinator: Peer, limit: int
) -> ItemIndex | None:
    """The index with all that the coordinator has, `wanted` included unless it is a new generation.

    None if the coordinator does not answer, or has more items than the site's `limit`.
    """
    sent, generation = 0, index.generation
    while True:
        items = _one_frame(wanted, sent) if index.generation == generation else []
        question = AskNumbers(generation=index.generation, known=len(index.items), items=items)
        answer = await fleet.ask(coordinator, question, Numbers, _ANSWER_SECONDS)
        if answer is None or answer.total > limit:
            return None
        if answer.generation != index.generation:
            index = ItemIndex(answer.generation)
        before, sent = len(index.items), sent + len(items)
        index.add(answer.items[: limit - before])
        unsent = sent < len(wanted) and index.generation == generation
        if not unsent and len(index.items) in (answer.total, before):
            return index


def _new_generation() -> ItemIndex:
    return ItemIndex(1 + secrets.randbits(62))


def _one_frame(items: Sequence[SizedItem], first: int) -> list[SizedItem]:
    last, size = first, 0
    while last < len(items) and size < _FRAME_BYTES:
        size += len(items[last][0]) + 16
        last += 1
    return list(items[first:last])
