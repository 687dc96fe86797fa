from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.log import RequestLog
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests

KEYS = [b"d", b"c", b"b", b"a"]
ROWS = st.lists(
    st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 300, 70_000]), st.sampled_from([1, 2**33])),
    max_size=3,
)
LIMITS = st.none() | st.integers(1, 5)


def requests(*rows):
    """Each row is a user, an item and a count. Zones are the users' numbers."""
    user, item, count = ints(rows).reshape(-1, 3).T
    return Requests(user, user, item, count)


@given(st.lists(st.tuples(st.sampled_from([1, 1, 1, 3]), ROWS), max_size=12), LIMITS, LIMITS)
def test_expiry_equals_that_of_a_plain_list(slots, idle, keep):
    log, plain, now = RequestLog(idle, keep), [], -1
    for gap, rows in slots:
        plain += [(now + gap, *row) for row in rows]
        for passing in range(now + 1, now + gap + 1):
            active = [row for row in plain if passing - (idle or 99) < row[0] <= passing]
            users, items = ({row[column] for row in active} for column in (1, 2))
            plain = [
                (slot, user, item, count)
                for slot, user, item, count in plain
                if slot > passing
                or (user in users and item in items and slot > passing - (keep or 99))
            ]
        now += gap
        log.record(now, KEYS, requests(*rows))
        for number, key in enumerate(KEYS):
            counts = Counter()
            for _, user, item, count in plain:
                counts[item] += count * (user == number)
            assert log.counts(key) == +counts
            assert (key in log.users) == bool(+counts)


def test_a_slot_without_requests_counts_and_a_slot_of_downtime_does_not():
    log = RequestLog()
    assert not len(log.demand(0.5))
    log.record(0, KEYS, requests((0, 7, 8)))
    log.record(1, KEYS, requests())
    log.record(3, KEYS, requests((0, 7, 2)))
    assert log.demand().count.tolist() == pytest.approx([10 / 3])
    assert log.demand(0.5).count.tolist() == pytest.approx([(8 / 8 + 2) / (1 / 8 + 1 / 4 + 1)])
    assert log.demand(slots=2).count.tolist() == [1]
    assert log.demand(0).count.tolist() == log.last.count.tolist() == [2]


@pytest.mark.parametrize("bad", [{"slots": 0}, {"slots": -1}, {"decay": -0.5}, {"decay": 85}])
def test_a_span_that_cannot_be_is_refused(bad):
    log = RequestLog()
    log.record(0, KEYS, requests((0, 7, 8)))
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        log.demand(**bad)


def test_users_are_numbered_by_first_request_and_never_twice():
    log = RequestLog(idle_slots=1)
    log.record(0, KEYS, requests((2, 0, 1), (0, 0, 1), (2, 1, 1)))
    assert log.users == {b"b": 0, b"d": 1}
    log.record(1, KEYS, requests((0, 0, 1)))
    log.record(2, KEYS, requests((2, 0, 1)))
    assert log.users == {b"b": 2}


def test_a_slot_is_logged_once():
    log = RequestLog()
    log.record(4, KEYS, requests((0, 0, 1)))
    with pytest.raises(ValueError, match="slot 4 cannot be logged after slot 4"):
        log.record(4, KEYS, requests((0, 0, 1)))
