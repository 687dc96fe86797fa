"""The messages that the sites of `flock-cache` and `central-cache` send. Items are opaque ids."""

from edgeflock.agents.policies.flock_cache.profiles import PROFILE
from edgeflock.model.arrays import Floats, Ints
from edgeflock.protocol.message import Message

COMPLETE = -1


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("its fields disagree, or one is out of range")


def _not_negative(*columns: Ints | Floats) -> bool:
    return all(column.min(initial=0) >= 0 for column in columns)


class SiteReport(Message):
    """From a site, each slot: the requests that it got, and how its holdings have changed."""

    serial: int
    since: int
    """The serial of the report that the changes follow, or `COMPLETE`: it lists all holdings."""
    item: Ints
    size: Floats
    code: Ints
    """Four times the item's requests, plus 1 if it has become held, or 2 if it no longer is."""
    held: int
    """How many items it holds."""
    profile: Floats

    def __post_init__(self) -> None:
        _require(
            len(self.item) == len(self.size) == len(self.code) and len(self.profile) == PROFILE
        )
        _require(_not_negative(self.item, self.size, self.code) and self.serial >= 0 <= self.held)
        _require(self.code.max(initial=0) < 1 << 40)


class Resend(Message):
    """To a site, after a gap in its reports: send a complete one."""


class Bids(Message):
    """From a site: the items that it means to fetch ahead, and what each byte would gain."""

    item: Ints
    gain: Floats

    def __post_init__(self) -> None:
        _require(len(self.item) == len(self.gain))
