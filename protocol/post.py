"""Messages on their way, before they are encoded and after they are decoded."""

from typing import NamedTuple

from edgeflock.model.arrays import Ints
from edgeflock.protocol.message import Message

COORDINATOR = -1
"""The coordinator's address. A site's address is its number."""

POOL = -1
"""The lane of the forecasters' messages. Each policy of a run has a lane too, numbered from 0."""


class Letter(NamedTuple):
    sender: int
    message: Message


class Outgoing(NamedTuple):
    lane: int
    receivers: Ints
    message: Message


Inbox = dict[int, list[Letter]]
"""One round's letters by lane, in order of sender."""
