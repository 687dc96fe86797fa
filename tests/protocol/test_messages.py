import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.protocol import message
from edgeflock.protocol.message import Bounds, Message, Refused, decode, encode
from edgeflock.protocol.slot import Open, Place, Report

BOUNDS = Bounds(sites=4, zones=5, items=6)
REPORT = Report(ints([0, 4]), ints([5, 5]), floats([1, 2.5]), ints([1]), floats([3, 2, 1, 0]))


class Everything(Message):
    whole: Ints
    real: Floats
    text: str
    flag: bool


@given(
    st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 70_000)),
    st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.integers(-5, 300)),
    st.text(),
)
def test_a_message_arrives_as_it_was_sent(whole, real, text):
    got = decode(encode(Everything(ints(whole), floats(real), text, True)), BOUNDS)
    assert (got.whole.tolist(), got.real.tolist(), got.text, got.flag) == (whole, real, text, True)


def test_small_numbers_take_a_byte_each():
    assert len(encode(Place(np.arange(200)))) - len(encode(Place(np.arange(100)))) == 100


def altered(sent, position, value):
    parts = msgpack.unpackb(encode(sent))
    parts[position : position + 1] = value
    return msgpack.packb(parts)


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (altered(Open(1), 0, [2]), "version"),
        (altered(Open(1), 1, [7]), "unknown"),
        (altered(Open(1), 2, ["1"]), "int"),
        (altered(Open(1), 2, []), "shorter"),
        (altered(Open(1), 2, [1, 2]), "longer"),
        (altered(REPORT, 4, [b"B\x01"]), "length"),
        (altered(REPORT, 4, [b"d" + np.array([1, np.nan]).tobytes()]), "finite"),
        (altered(REPORT, 4, [b"d" + np.array([1.0, -1]).tobytes()]), "negative"),
        (altered(REPORT, 2, [b"B\x00\x05"]), "zones that do not exist"),
        (encode(Place(ints([-1]))), "items that do not exist"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (b"\x91" * 5000, "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_message_is_refused(data, why):
    with pytest.raises(Refused, match=why):
        decode(data, BOUNDS)


@given(st.data())
def test_damage_is_refused_or_leaves_a_message_that_kernels_can_use(data):
    damaged = bytearray(encode(REPORT))
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    try:
        got = decode(bytes(damaged), BOUNDS)
    except Refused:
        return
    assert len(got.zone) == len(got.item) == len(got.count)
    assert set(got.zone) <= set(range(5))
    assert {*got.item, *got.held} <= set(range(6))


def test_an_oversized_message_is_refused_at_both_ends(monkeypatch):
    data = encode(REPORT)
    monkeypatch.setattr(message, "MAX_BYTES", len(data) - 1)
    for attempt in (lambda: encode(REPORT), lambda: decode(data, BOUNDS)):
        with pytest.raises(Refused, match="over the limit"):
            attempt()


def test_a_field_of_another_type_is_named():
    class Odd(Message):
        things: list

    with pytest.raises(TypeError, match="Odd cannot carry"):
        encode(Odd([]))


def test_postponed_annotations_need_no_module():
    class Postponed(Message):
        items: "elsewhere.Items"  # noqa: F821
        slot: "int"

    assert decode(encode(Postponed(ints([5]), 1)), BOUNDS).items.tolist() == [5]
