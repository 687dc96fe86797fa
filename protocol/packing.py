"""Encodes flat arrays as bytes: a code for the narrowest lossless type, then the values."""

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.model.arrays import Floats, Ints, floats, ints

_INTEGERS = {b"B": "<u1", b"H": "<u2", b"I": "<u4", b"q": "<i8"}
_NUMBERS = {**_INTEGERS, b"f": "<f4", b"d": "<f8"}


def pack_ints(values: ArrayLike) -> bytes:
    array = ints(values)
    if not array.size:
        return b""
    # A negative value sets the high bits, and so takes the signed type.
    bits = int(np.bitwise_or.reduce(array, axis=None)) % (1 << 64)
    letter = b"B" if bits < 1 << 8 else b"H" if bits < 1 << 16 else b"I" if bits < 1 << 32 else b"q"
    return letter + array.astype(_INTEGERS[letter]).tobytes()


def pack_floats(values: ArrayLike) -> bytes:
    array = floats(values)
    if not array.size:
        return b""
    largest = np.abs(array).max()
    if largest < 1 << 32 and (array == np.floor(array)).all():
        return pack_ints(array)
    if largest < 1e38 and ((single := array.astype("<f4")) == array).all():
        return b"f" + single.tobytes()
    return b"d" + array.astype("<f8").tobytes()


def unpack_ints(data: bytes) -> Ints:
    return np.frombuffer(data[1:], _type(data, _INTEGERS)).astype(np.int64)


def unpack_floats(data: bytes) -> Floats:
    return np.frombuffer(data[1:], _type(data, _NUMBERS)).astype(np.float64)


def _type(data: bytes, allowed: dict[bytes, str]) -> str:
    if not isinstance(data, bytes) or (data and data[:1] not in allowed):
        raise ValueError("an array is of the wrong type")
    return allowed[data[:1] or b"B"]
