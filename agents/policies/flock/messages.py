"""What sites say to each other under `flock`."""

from zlib import crc32

from edgeflock.model.arrays import Floats, Ints
from edgeflock.protocol.message import Items, Message, Zones
from edgeflock.protocol.slot import check_counts


def checksum(held: Ints) -> int:
    """Stands for a site's items, so that a missed change shows. It is 0 for an empty site."""
    return crc32(held.astype("<i8").tobytes())


class Dated(Message):
    """Says when it was sent, so that a late message is known as one."""

    slot: int
    round: int


class Opening(Dated):
    """A site is there, and this is its demand over the horizon, if the receiver can earn by it."""

    checksum: int
    zone: Zones
    item: Items
    count: Floats

    def __post_init__(self) -> None:
        check_counts(self.count, self.zone, self.item)


class Move(Dated):
    """The items that a site has just added or dropped, and those that it claims to change next."""

    old_checksum: int
    checksum: int
    changed: Items
    claimed: Items
    gain: float
    """What the claim would earn, which is its rank among the claims of the same round."""


class Ask(Dated):
    """A message was missed: asks for `Holdings`, and perhaps for the `Opening` again."""

    opening: bool


class Holdings(Dated):
    """All that a site held in the slot before, and holds now."""

    before: Items
    held: Items
