"""The messages that the sites of `flock-cache` and `central-cache` send. Items are opaque ids."""

from functools import cached_property

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import FOREVER
from edgeflock.model.arrays import Floats, Ints
from edgeflock.protocol.message import Message
from edgeflock.protocol.packing import largest_unsigned

COMPLETE = -1
MOST_REQUESTS = 1 << 30
"""For one item in one report, so that a count fits in 32 bits."""
HEADER = np.dtype(
    [
        ("entries", "i8"),
        ("complete", "?"),
        ("saving_per_byte", "f8"),
        ("saving_per_request", "f8"),
        ("threshold", "f8"),
        ("origin_pace", "f8"),
        ("peer_pace", "f8"),
    ],
    align=True,
)
ENTRY = np.dtype(
    [
        ("item", "i8"),
        ("size", "f8"),
        ("expires", "f8"),
        ("lifetime", "f4"),
        ("requests", "i4"),
        ("holds", "?"),
    ],
    align=True,
)


class SiteReport(Message):
    """From a site, each slot: an entry for each item that was asked for there, or came or went."""

    serial: int
    since: int
    """The serial of the report that this one follows, or `COMPLETE` if it lists all holdings."""
    item: Ints
    size: Floats
    requests: Ints
    holds: Ints
    """1 if the site now holds the item, and else 0."""
    lifetime: Floats
    expires: Floats
    """When the site's copy does. Both are in seconds, and empty while nothing has a lifetime."""
    held: int
    """How many items it holds."""
    saving_per_byte: float
    saving_per_request: float
    """What the only copy of an item saves there, for each of the group's requests for it."""
    threshold: float
    """What a byte must be worth to be safe there."""
    origin_pace: float = 0.0
    peer_pace: float = 0.0
    """The seconds that a byte has lately taken to get there. Both are 0 without a clock."""

    def __post_init__(self) -> None:
        entries = len(self.item)
        if not (
            entries == len(self.size) == len(self.requests) == len(self.holds)
            and len(self.lifetime) == len(self.expires) in (0, entries)
            and min(self.serial, self.held) >= 0
            and _none_negative(self.item)
            and _none_negative(self.size)
            and _none_negative(self.lifetime)
            and (not entries or largest_unsigned(self.requests) <= MOST_REQUESTS)
        ):
            raise ValueError("its fields disagree, or one is out of range")

    @cached_property
    def records(self) -> tuple[bytes, bytes]:
        """Its `HEADER` and each `ENTRY`, for kernels. All receivers in a process share them."""
        profile = self.saving_per_byte, self.saving_per_request, self.threshold
        pace = self.origin_pace, self.peer_pace
        header = np.array([(len(self.item), self.since == COMPLETE, *profile, *pace)], HEADER)
        entries = np.empty(len(self.item), ENTRY)
        entries["item"], entries["size"] = self.item, self.size
        entries["requests"], entries["holds"] = self.requests, self.holds
        entries["lifetime"] = np.minimum(self.lifetime, FOREVER) if len(self.lifetime) else FOREVER
        entries["expires"] = self.expires if len(self.expires) else FOREVER
        return header.tobytes(), entries.tobytes()


class Resend(Message):
    """After a gap in the serials: send all the holdings."""


def _none_negative(column: Ints | Floats) -> bool:
    # On short arrays `argmin` takes a fraction of the time of `min`.
    return not len(column) or column.item(column.argmin()) >= 0
