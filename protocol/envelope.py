"""Messages on their way, before they are encoded and after they are decoded."""

from typing import NamedTuple

from edgeflock.model.arrays import Ints
from edgeflock.protocol.message import Message

COORDINATOR = -1
"""The coordinator's address. A site's address is its number."""

FORECAST_CHANNEL = -1
"""Carries the forecasters' messages. Each policy of a run has a channel too, numbered from 0."""


class Envelope(NamedTuple):
    """A message that has arrived, with the address of its sender."""

    sender: int
    message: Message


class Outgoing(NamedTuple):
    """A message to be sent, with its channel and its receivers."""

    channel: int
    receivers: Ints
    message: Message


Inbox = dict[int, list[Envelope]]
"""One round's envelopes by channel, in order of sender."""
