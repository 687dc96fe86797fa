"""Encodes flat arrays as bytes: a code for the narrowest lossless type, then the values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgeflock.model.arrays import Floats, Ints, floats, ints

_INTEGERS: dict[bytes, np.dtype[Any]] = {
    b"B": np.dtype("<u1"),
    b"H": np.dtype("<u2"),
    b"I": np.dtype("<u4"),
    b"q": np.dtype("<i8"),
}
_NUMBERS = {**_INTEGERS, b"f": np.dtype("<f4"), b"d": np.dtype("<f8")}


def largest_unsigned(numbers: Ints) -> int:
    """The largest of some numbers, where a negative one counts as above all others."""
    unsigned = numbers.view(np.uint64)
    # On short arrays `argmax` takes a fraction of the time of `max`.
    return int(unsigned.item(unsigned.argmax()))


def pack_ints(values: ArrayLike) -> bytes:
    array = ints(values)
    if not array.size:
        return b""
    most = largest_unsigned(array)
    letter = b"B" if most < 1 << 8 else b"H" if most < 1 << 16 else b"I" if most < 1 << 32 else b"q"
    return letter + array.astype(_INTEGERS[letter]).tobytes()


def pack_floats(values: ArrayLike) -> bytes:
    array = floats(values)
    if not array.size:
        return b""
    largest = max(array.item(array.argmax()), -array.item(array.argmin()))
    if largest < 1 << 32 and largest.is_integer() and _same(array, np.floor(array)):
        return pack_ints(array)
    if largest < 1e38 and _same(array, single := array.astype("<f4")):
        return b"f" + single.tobytes()
    return b"d" + array.astype("<f8").tobytes()


def unpack_ints(data: bytes) -> Ints:
    return _values(data, _INTEGERS).astype(np.int64)


def unpack_floats(data: bytes) -> Floats:
    return _values(data, _NUMBERS).astype(np.float64)


def _same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return not np.count_nonzero(first != second)


def _values(data: bytes, allowed: Mapping[bytes, np.dtype[Any]]) -> NDArray[Any]:
    if not isinstance(data, bytes) or (kind := allowed.get(data[:1] or b"B")) is None:
        raise ValueError("an array is of the wrong type")
    return np.frombuffer(data[1:], kind)
