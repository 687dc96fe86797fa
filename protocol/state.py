"""Encodes what a node keeps between slots, for checkpoints. Decoding runs no code.

State is msgpack, with extension types for numeric arrays, a few collections, and objects. An object
is saved as its class's name and its attributes. It is restored without a call to its constructor,
and only if the class is one of edgeflock's own from a module that is already loaded: unlike pickle,
the data cannot name a function to call or a module to import. Anything else raises `Unsaveable`
when it is saved.
"""

import sys
from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

_ARRAY, _SCALAR, _COLLECTION, _OBJECT, _RECORDS, _APART = range(6)
_LARGE = 1 << 16
"""The bytes from which an array is worth keeping apart."""
_COLLECTIONS: dict[str, type] = {
    kind.__name__: kind for kind in (tuple, set, frozenset, Counter, OrderedDict)
}
_PACKAGES = tuple(
    f"edgeflock.{name}." for name in ("agents", "coordinator", "emulation", "model", "protocol")
)


class Unsaveable(TypeError):
    """The state holds something that has no encoding here."""


def pack_state(state: object, apart: list[NDArray[np.uint8]] | None = None) -> bytes:
    """Takes plain values, collections, numeric arrays, and edgeflock's own objects of those.

    If `apart` is given, it gets a copy of the bytes of each large array, and the result only refers
    to that. msgpack would copy them again at each level of nesting, while no other thread may run.
    """
    try:
        data: bytes = msgpack.packb(state, default=partial(_pack, apart), strict_types=True)
    except (OverflowError, RecursionError, ValueError) as error:
        raise Unsaveable(str(error)) from None
    return data


def unpack_state(data: bytes, apart: Callable[[int], bytes] | None = None) -> Any:
    """`apart` gives the bytes that `pack_state` put at that place in its list."""
    return msgpack.unpackb(data, ext_hook=partial(_unpack, apart), strict_map_key=False)


def unpack_as_data(data: bytes) -> Any:
    """The state with each object as its attributes, for migrating from classes that are gone."""

    def unpack(code: int, packed: bytes) -> object:
        return unpack_as_data(packed)[2] if code == _OBJECT else _unpack(None, code, packed)

    return msgpack.unpackb(data, ext_hook=unpack, strict_map_key=False)


def attributes(value: object) -> dict[str, object]:
    """An object's state: its `__dict__`, less the names that its class lists as `transient`."""
    if any(vars(cls).get("__slots__") for cls in type(value).__mro__):
        raise Unsaveable(f"a {type(value).__name__} has __slots__, and cannot be saved")
    state: dict[str, object] = getattr(value, "__dict__", {})
    transient = getattr(type(value), "transient", None)
    if not isinstance(transient, tuple):
        return state
    return {name: held for name, held in state.items() if name not in transient}


def _pack(apart: list[NDArray[np.uint8]] | None, value: Any) -> msgpack.ExtType:
    kind = type(value)
    if apart is not None and kind is np.ndarray and value.nbytes >= _LARGE:
        flat = np.ascontiguousarray(value).reshape(-1)
        # An empty array of the same type says what the type is.
        code, parts = _APART, [len(apart), list(value.shape), flat[:0]]
        apart.append(flat.view(np.uint8).copy())
    elif (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufS":
        code = _ARRAY if kind is np.ndarray else _SCALAR
        parts = [value.dtype.str, list(value.shape), value.tobytes()]
    elif kind is np.ndarray and value.ndim == 1 and _is_record_of_numbers(value.dtype):
        types = [value.dtype[name] for name in value.dtype.names]
        fields = [
            [n, t.base.str, list(t.shape)] for n, t in zip(value.dtype.names, types, strict=True)
        ]
        columns = [value[name].tobytes() for name in value.dtype.names]
        code, parts = _RECORDS, [fields, len(value), columns]
    elif kind is deque:
        code, parts = _COLLECTION, ["deque", list(value), value.maxlen]
    elif _COLLECTIONS.get(kind.__name__) is kind:
        contents = dict(value) if isinstance(value, dict) else list(value)
        code, parts = _COLLECTION, [kind.__name__, contents]
    elif _class(kind.__module__, kind.__name__) is kind:
        contents = list(value) if isinstance(value, tuple) else attributes(value)
        code, parts = _OBJECT, [kind.__module__, kind.__name__, contents]
    else:
        raise Unsaveable(f"a {kind.__name__} cannot be saved")
    return msgpack.ExtType(code, pack_state(parts, apart))


def _unpack(apart: Callable[[int], bytes] | None, code: int, data: bytes) -> object:
    parts = unpack_state(data, apart)
    if code == _APART:
        if apart is None:
            raise ValueError("an array of the state is missing")
        place, shape, empty = parts
        return np.frombuffer(apart(place), np.uint8).copy().view(empty.dtype).reshape(shape)
    if code in (_ARRAY, _SCALAR):
        array = np.frombuffer(parts[2], parts[0]).reshape(parts[1]).copy()
        return array if code == _ARRAY else array[()]
    if code == _RECORDS:
        fields = [(name, number_type, tuple(shape)) for name, number_type, shape in parts[0]]
        records = np.zeros(parts[1], np.dtype(fields, align=True))
        for (name, number_type, shape), column in zip(fields, parts[2], strict=True):
            records[name] = np.frombuffer(column, number_type).reshape(parts[1], *shape)
        return records
    if code == _COLLECTION:
        return deque(*parts[1:]) if parts[0] == "deque" else _COLLECTIONS[parts[0]](parts[1])
    kind = _class(parts[0], parts[1])
    if kind is None:
        raise ValueError(f"{parts[1]} is not one of edgeflock's classes")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, parts[2])
    value: object = object.__new__(kind)
    for name, attribute in parts[2].items():
        object.__setattr__(value, name, attribute)
    return value


def _is_record_of_numbers(dtype: np.dtype[Any]) -> bool:
    return dtype.isalignedstruct and all(
        dtype[name].base.kind in "biuf" for name in dtype.names or ()
    )


def _class(module: str, name: str) -> type | None:
    """One of edgeflock's own classes, from a module that is already loaded."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind if isinstance(kind, type) and kind.__module__.startswith(_PACKAGES) else None
