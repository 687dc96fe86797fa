"""The messages between the `serve` process and its actors. None holds a count or a user."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edgeflock.serve.item_index import Additions, SizedItem

REMEMBERED_SLOTS = 64


class SlotClock(NamedTuple):
    """Turns the wall clock into slot numbers, and back."""

    began: float
    slot_seconds: float

    def slot(self, now: float) -> int:
        """Numbers begin high enough for a log from before to precede them."""
        return REMEMBERED_SLOTS + int((now - self.began) // self.slot_seconds)

    def start(self, slot: int) -> float:
        return self.began + (slot - REMEMBERED_SLOTS) * self.slot_seconds


class Assignment(NamedTuple):
    """An actor's place in the service. It gets a new one when it restarts or the sites change."""

    plan: bytes
    clock: SlotClock
    number: int
    nodes: list[Any]
    """The actors that plan together, by number. None for a site that is draining or removed."""


@dataclass
class Update:
    """What the service sends to each actor a few times a second. Idempotent."""

    additions: Additions
    revoked: frozenset[bytes]
    purges: dict[str, float]
    urls: dict[int, str]
    """Where each site listens for its peers."""


@dataclass
class Status:
    """An actor's answer to an update."""

    generation: int = 0
    unnumbered: list[SizedItem] = field(default_factory=list)
    purges: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    port: int | None = None
    """Where it listens for its peers."""
