"""Encodes credentials and handshake messages: `[version, kind, field, ...]` in msgpack.

Signatures cover these bytes, so one made for a credential can never pass for a contract's.
"""

import math
from typing import Any

import msgpack

VERSION = 1
MAX_BYTES = 2048
"""No credential or handshake message is longer."""


class Rejected(Exception):
    """A message, credential or token that is not to be trusted. The text says why."""


def pack(kind: str, *fields: object) -> bytes:
    data: bytes = msgpack.packb([VERSION, f"edgeflock/{kind}", *fields])
    return data


def unpack(data: bytes, kind: str, *types: type, limit: int = MAX_BYTES) -> list[Any]:
    """The fields of a `kind`, which must be of `types`."""
    if len(data) > limit:
        raise Rejected(f"the {kind} is longer than {limit:,} bytes")
    try:
        version, label, *fields = msgpack.unpackb(data, max_array_len=16, max_map_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Rejected(f"the {kind} is malformed") from None
    if label == f"edgeflock/{kind}" and version != VERSION:
        raise Rejected(f"the {kind} is not of version {VERSION}")
    if (
        tuple(map(type, fields)) != types
        or not all(math.isfinite(field) for field in fields if type(field) is float)
        # One spelling for one value, so that what was signed is what was read.
        or pack(kind, *fields) != data
    ):
        raise Rejected(f"the {kind} is malformed")
    return list(fields)
