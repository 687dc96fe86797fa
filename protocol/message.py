"""Typed messages and their encoding: `[version, kind, field, ...]` in msgpack.

A message is a frozen dataclass. Its annotations choose an encoder for each field, and a checksum of
the class's module, name and fields is its kind, so there is no registry to keep. `decode` finds the
subclass of `Message` with that kind among those already loaded, and checks each field: its type,
that numbers are finite, and that sites, zones and items exist. The class's `__post_init__` may
check more. Whatever fails raises `Refused`, so a policy sees only well-formed messages.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, dataclass_transform
from zlib import crc32

import msgpack
import numpy as np

from edgeflock.model.arrays import Floats, Ints
from edgeflock.protocol.packing import (
    largest_unsigned,
    pack_floats,
    pack_ints,
    unpack_floats,
    unpack_ints,
)

VERSION = 1
MAX_BYTES = 64 << 20

# Kernels do not check their indices, so these are checked on arrival.
Sites = Annotated[Ints, "sites"]
Zones = Annotated[Ints, "zones"]
Items = Annotated[Ints, "items"]


class Refused(ValueError):
    """A message that is malformed, too large, or of another version."""


class Bounds(NamedTuple):
    """The numbers of sites, zones and items, against which a message's indices are checked."""

    sites: int
    zones: int
    items: int


@dataclass_transform(frozen_default=True, eq_default=False)
class Message:
    """The base class of messages. Subclass it and annotate the fields, as for a dataclass.

    A field is an `int`, `float`, `bool`, `str` or `bytes`, or a flat array: `Ints`, `Floats`,
    `Sites`, `Zones` or `Items`. Raise `ValueError` in `__post_init__` to refuse a message whose
    fields disagree. Receivers share one copy, so they must not change its arrays.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)


def encode(message: Message) -> bytes:
    kind = _layout(type(message))[0]
    _kinds[kind] = type(message)
    data: bytes = msgpack.packb([VERSION, kind, *_packed(message).values()])
    _check_size(data)
    return data


def decode(data: bytes, bounds: Bounds) -> Message:
    """The message in `data`. Raises `Refused` for anything else."""
    _check_size(data)
    try:
        version, kind, *values = msgpack.unpackb(data, max_array_len=256, max_map_len=0)
        if version != VERSION:
            raise ValueError(f"it is of version {version!r}, not {VERSION}")
        cls = _kinds.get(kind) or _find(kind)
        layout = _layout(cls)[1].values()
        return cls(*[f.unpack(value, bounds) for f, value in zip(layout, values, strict=True)])
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Refused(f"malformed message: {error}") from None


def encode_by_name(message: Message) -> bytes:
    """`[version, module, class, {field: value}]`, which live sites of other builds can read too."""
    cls = type(message)
    data: bytes = msgpack.packb([VERSION, cls.__module__, cls.__name__, _packed(message)])
    _check_size(data)
    return data


def decode_by_name(data: bytes, bounds: Bounds) -> Message:
    """Skips fields that the class lacks here. One that the sender lacks needs a default."""
    _check_size(data)
    try:
        version, module, name, values = msgpack.unpackb(data, max_array_len=256, max_map_len=256)
        if version != VERSION:
            raise ValueError(f"it is of version {version!r}, not {VERSION}")
        cls = _named(module, name)
        known = _layout(cls)[1].items()
        return cls(**{key: f.unpack(values[key], bounds) for key, f in known if key in values})
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Refused(f"malformed message: {error}") from None


def _packed(message: Message) -> dict[str, object]:
    values = {}
    for name, field in _layout(type(message))[1].items():
        try:
            values[name] = field.pack(getattr(message, name))
        except (TypeError, ValueError, AttributeError) as error:
            unordered = isinstance(getattr(message, name, None), Set | Mapping)
            why = "give a list or an array, such as sorted(items)" if unordered else error
            raise TypeError(
                f"{type(message).__name__}.{name} expects {field.label}, and got "
                f"{getattr(message, name, None)!r:.40}: {why}"
            ) from None
    return values


class _Field(NamedTuple):
    """How one type of field is encoded and decoded."""

    label: str
    pack: Callable[[Any], object]
    unpack: Callable[[Any, Bounds], object]


def _scalar(kind: type) -> _Field:
    def unpack(value: Any, _: Bounds) -> object:
        if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
            raise ValueError(f"a field is not a valid {kind.__name__}")
        return value

    return _Field(kind.__name__, kind, unpack)


def _numbered(what: str) -> _Field:
    def unpack(value: Any, bounds: Bounds) -> Ints:
        numbers = unpack_ints(value)
        if len(numbers) and largest_unsigned(numbers) >= getattr(bounds, what):
            raise ValueError(f"it names {what} that do not exist")
        return numbers

    return _Field(what, pack_ints, unpack)


def _finite(value: Any, _: Bounds) -> Floats:
    numbers = unpack_floats(value)
    if np.count_nonzero(np.isfinite(numbers)) < len(numbers):
        raise ValueError("a number is not finite")
    return numbers


_SCALARS = (int, float, bool, str, bytes)
_FIELDS: dict[object, _Field] = {
    **{kind: _scalar(kind) for kind in _SCALARS},
    Ints: _Field("ints", pack_ints, lambda value, _: unpack_ints(value)),
    Floats: _Field("floats", pack_floats, _finite),
    Sites: _numbered("sites"),
    Zones: _numbered("zones"),
    Items: _numbered("items"),
}
_NAMES: dict[str, object] = {
    **{kind.__name__: kind for kind in _SCALARS},
    **{"Ints": Ints, "Floats": Floats, "Sites": Sites, "Zones": Zones, "Items": Items},
}
_kinds: dict[int, type[Message]] = {}
_layouts: dict[type[Message], tuple[int, dict[str, _Field]]] = {}


def _layout(cls: type[Message]) -> tuple[int, dict[str, _Field]]:
    if cls not in _layouts:
        _layouts[cls] = _lay_out(cls)
    return _layouts[cls]


def _lay_out(cls: Any) -> tuple[int, dict[str, _Field]]:
    """A class's kind is a checksum of its name and fields, so a changed class is a new kind."""
    try:
        layout = {field.name: _FIELDS[_resolved(field.type)] for field in fields(cls)}
    except KeyError as error:
        raise TypeError(
            f"{cls.__name__} cannot carry a {error}. Use {', '.join(_NAMES)}."
        ) from None
    shape = [cls.__module__, cls.__name__, *(f"{name}:{f.label}" for name, f in layout.items())]
    # With the top bit set, every kind takes the same five bytes.
    return crc32(" ".join(shape).encode()) | 1 << 31, layout


def _resolved(annotation: object) -> object:
    """Postponed annotations go by name, since a worker may lack the module that they are in."""
    if isinstance(annotation, str):
        return _NAMES.get(annotation.rpartition(".")[2], annotation)
    return annotation


def _classes() -> Iterator[type[Message]]:
    classes = Message.__subclasses__()
    while classes:
        yield (cls := classes.pop())
        classes += cls.__subclasses__()


@lru_cache(maxsize=256)
def _named(module: str, name: str) -> type[Message]:
    """The module counts only among classes of one name, so a class may move between builds."""
    found = [cls for cls in _classes() if cls.__name__ == name]
    exact = [cls for cls in found if cls.__module__ == module]
    if not exact and len(found) != 1:
        raise ValueError(f"its kind, {name!r}, is unknown")
    return (exact or found)[0]


def _find(kind: int) -> type[Message]:
    for cls in _classes():
        try:
            if _layout(cls)[0] == kind:
                return _kinds.setdefault(kind, cls)
        except TypeError:
            continue  # A class that cannot be encoded was never sent.
    raise ValueError(f"its kind, {kind!r}, is unknown")


def _check_size(data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise Refused(f"a message of {len(data):,} bytes is over the limit of {MAX_BYTES:,}")
