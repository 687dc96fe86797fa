"""The messages that sites exchange under `flock`."""

from zlib import crc32

from edgeflock.model.arrays import Floats, Ints
from edgeflock.protocol.message import Items, Message, Zones
from edgeflock.protocol.slot import check_counts


def checksum(held: Ints) -> int:
    """Stands for a site's items, so that a missed change shows. It is 0 for an empty site."""
    return crc32(held.astype("<i8").tobytes())


class Timestamped(Message):
    """A message with the slot and round of its sending, so that a receiver can tell it is late."""

    slot: int
    round: int


class Opening(Timestamped):
    """A site's first message of a slot, with its expected demand if the receiver can serve it."""

    checksum: int
    zone: Zones
    item: Items
    count: Floats

    def __post_init__(self) -> None:
        check_counts(self.count, self.zone, self.item)


class Move(Timestamped):
    """The items that a site has just added or dropped, and those that it claims to change next."""

    old_checksum: int
    checksum: int
    changed: Items
    claimed: Items
    gain: float
    """What the claim would earn, which is its rank among the claims of the same round."""


class Ask(Timestamped):
    """A request for `Holdings` after a missed message, and perhaps for the `Opening` again."""

    opening: bool


class Holdings(Timestamped):
    """The full list of what a site held in the slot before, and holds now."""

    before: Items
    held: Items
