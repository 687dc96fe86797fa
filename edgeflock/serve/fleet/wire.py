"""Every kind of frame that sites send each other, and its encoding.

A frame is its length in four bytes, and then `[version, kind, {field: value}]` in msgpack. No frame
names its sender, who is known from the session. So that two builds can serve in one fleet, a kind's
name never changes, a reader skips the kinds and fields that it does not know, and a new field has a
default. The version changes only if an old field gets a new meaning.
"""

from typing import Annotated, Any, ClassVar

import msgpack
from pydantic import BaseModel, ConfigDict, Field

VERSION = 1
MAX_BYTES = 32 << 20
"""The longest frame. The longest list of revoked keys takes half of this."""
LENGTH_BYTES = 4
HEARTBEAT = bytes(LENGTH_BYTES)
"""A frame of no length, which shows that its sender is alive."""

Count = Annotated[int, Field(ge=0, lt=1 << 63)]
Size = Annotated[int, Field(ge=0, lt=1 << 50)]
_kinds: dict[str, type["Frame"]] = {}


class Frame(BaseModel):
    """The base of all frames. A subclass gives its name on the wire: `class A(Frame, kind="a")`."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)
    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind, _kinds[kind] = kind, cls


def encode(frame: Frame) -> bytes:
    """Raises `ValueError` for a frame that no peer would take."""
    body: bytes = msgpack.packb([VERSION, frame.kind, vars(frame)])
    if len(body) > MAX_BYTES:
        raise ValueError(f"a frame of {len(body):,} bytes is over the limit of {MAX_BYTES:,}")
    return len(body).to_bytes(LENGTH_BYTES) + body


def decode(body: bytes) -> Frame | None:
    """The frame that followed a length. None if it is unknown to this build, or malformed."""
    try:
        version, kind, fields, *_ = msgpack.unpackb(body)
        return _kinds[kind].model_validate(fields) if version == VERSION else None
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        return None


# A site streams these to its peers.


class Status(Frame, kind="status"):
    """What a site is. It opens every stream, and is sent again when it changes."""

    capacity: Annotated[float, Field(ge=0)] = 0
    draining: bool = False
    coordinator: bool = False
    policy: str = ""
    """The policy whose rounds it takes part in. Empty while it takes part in none."""
    origins: int = 0
    """A hash of its hosts' origins."""


class Holdings(Frame, kind="holdings"):
    """Keys by their hashes, each with the seconds for which it is fresh there: 0 if it is gone."""

    fresh: list[tuple[int, float]]


class Applied(Frame, kind="applied"):
    """The number of the last purge that the site has applied, of each log in which that is news."""

    last: dict[str, Count]


class Revoked(Frame, kind="revoked"):
    """The digests of the operator's lists of revoked keys that the site has."""

    digests: Annotated[list[bytes], Field(max_length=64)]


class Round(Frame, kind="round"):
    """A site has ended this round, and these are its policy's messages to the receiver."""

    slot: Annotated[int, Field(ge=0, lt=1 << 48)]
    round: Count
    busy: bool = False
    """Whether it sent a message to anyone, or has more to do."""
    messages: list[tuple[int, bytes]] = []
    """Each with its channel."""
    roster: int = 0
    """A hash of the sites' names in the order of their numbers, as the sender has them."""
    generation: int = 0
    items: Count = 0
    """How many items the sender has numbers for, in that generation of numbers."""


# Each of these is a question to one peer, followed by its answer.


class Claim(Frame, kind="claim"):
    """The sender is about to take this large item from the origin."""

    item: str


class Claimant(Frame, kind="claimant"):
    """The first site that said so."""

    site: str


class AskNames(Frame, kind="ask-names"):
    """Which items are these, that the receiver's policy has spoken of by their hashes?"""

    ids: list[int]


class Names(Frame, kind="names"):
    items: list[tuple[int, str, Size]]


class AskNumbers(Frame, kind="ask-numbers"):
    """To the coordinator: number these items, and send what follows the first `known`."""

    generation: int
    known: Count
    items: list[tuple[str, Size]]


class Numbers(Frame, kind="numbers"):
    """The next items in order of number, from 0 if the generation is not the asker's."""

    generation: int
    items: list[tuple[str, Size]]
    total: Count


class AskPurges(Frame, kind="ask-purges"):
    """Send the purges that follow these, of every log."""

    last: dict[str, Count]


class Purges(Frame, kind="purges"):
    """Signed purges, each log's in order."""

    signed: list[bytes]


class NewPurge(Frame, kind="new-purge"):
    """From a purge's author: apply it now."""

    signed: bytes


class Dropped(Frame, kind="dropped"):
    """The purge is on the receiver's disk, and dropped this many items there."""

    items: Count


class AskRevocations(Frame, kind="ask-revocations"):
    digest: bytes


class RevocationList(Frame, kind="revocation-list"):
    signed: bytes
