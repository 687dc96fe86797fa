from collections import Counter, OrderedDict, deque

import msgpack
import numpy as np
import pytest

from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome
from edgeflock.protocol.state import Unsaveable, attributes, pack_state, unpack_state


@pytest.mark.parametrize(
    "value",
    [
        {(1, 2): {3}, b"key": [None, True, 0.1, "text"], 5: frozenset()},
        Counter(a=2),
        OrderedDict(b=1, a=2),
        deque([1], maxlen=3),
        np.float32(0.5),
        np.arange(6, dtype=np.uint8).reshape(2, 3).T,
        Placement.of([1], [2]),
        Outcome(1.0, 2.0),
    ],
)
def test_state_comes_back_with_its_types(value):
    assert repr(unpack_state(pack_state(value))) == repr(value)


@pytest.mark.parametrize("value", [print, object(), np.array([None]), 1 << 70])
def test_anything_else_cannot_be_saved(value):
    with pytest.raises(Unsaveable):
        pack_state([value])


def test_no_class_from_outside_edgeflock_is_built():
    crafted = msgpack.ExtType(3, msgpack.packb(["collections", "UserDict", {}]))
    with pytest.raises(ValueError, match="not one of edgeflock's classes"):
        unpack_state(msgpack.packb(crafted))


def test_state_in_slots_is_not_taken_for_none():
    class Slotted:
        __slots__ = ("count",)

    with pytest.raises(Unsaveable, match="__slots__"):
        attributes(Slotted())
