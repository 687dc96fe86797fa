"""Each cache alone, against a slow twin and against libcachesim."""

import libcachesim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.study.registry import policy_from
from support.caches import SlowFifo, SlowGdsf, SlowLfu, SlowLru, SlowS3Fifo, SlowSieve, alone
from support.places import DATA, needs_data

TWINS = {
    "lru": SlowLru,
    "fifo": SlowFifo,
    "lfu": SlowLfu,
    "sieve": SlowSieve,
    "s3-fifo": SlowS3Fifo,
    "gdsf": SlowGdsf,
}
PEERS = {"lru": "LRU", "fifo": "FIFO", "lfu": "LFU", "sieve": "Sieve"}
CLOUDPHYSICS = DATA / "cloudphysics" / "cloudPhysicsIO.oracleGeneral.bin"
RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def hits(name, capacity, size, item):
    slots = [(part, np.ones(len(part))) for part in np.array_split(item, 7)]
    replays = alone(policy_from(name), capacity, size, slots)
    return np.concatenate([replay.local for replay, _ in replays]).astype(bool).tolist()


def peer_hits(name, capacity, path):
    cache = getattr(libcachesim, name)(capacity, hashpower=16)
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    return [cache.get(request) for request in reader]


@pytest.fixture(scope="module")
def zipf(tmp_path_factory):
    """Sizes are powers of two, so that no rounding parts two GDSF priorities that tie."""
    random = np.random.default_rng(0)
    size, popularity = 2 ** random.integers(0, 8, 400), np.arange(1, 401) ** -0.8
    item = random.choice(400, 6000, p=popularity / popularity.sum())
    records = np.zeros(len(item), RECORD)
    records["id"], records["size"] = item + 1, size[item]
    path = tmp_path_factory.mktemp("trace") / "zipf.oracleGeneral.bin"
    records.tofile(path)
    return size.tolist(), item.tolist(), path


@pytest.mark.parametrize("name", TWINS)
@given(seed=st.integers(0, 2**32), capacity=st.integers(0, 40))
def test_equals_its_twin_row_by_row_through_checkpoints(name, seed, capacity):
    random = np.random.default_rng(seed)
    size = (2 ** random.integers(0, 5, 20)).tolist()
    slots = [
        (random.integers(20, size=rows) ** 2 // 20, random.choice([0, 1, 1, 1, 1, 2, 5], rows))
        for rows in random.choice([0, 1, 40, 80], 6)
    ]
    policy, twin = policy_from(name), TWINS[name](capacity, size)
    for (item, count), (replay, held) in zip(
        slots, alone(policy, capacity, size, slots), strict=True
    ):
        local = [sum(twin.get(i) for _ in range(n)) for i, n in zip(item, count, strict=True)]
        assert replay.local.tolist() == local
        assert (replay.fills == (count - local) * (np.take(size, item) <= capacity)).all()
        assert held.tolist() == sorted(twin.held)
        vars(policy).update(unpack_state(pack_state(vars(policy))))


@pytest.mark.parametrize("name", TWINS)
def test_fractions_fit_exactly_however_many_evictions_came_before(name):
    churn = np.random.default_rng(0).integers(4, size=20_000)
    slots = [(churn, np.ones(len(churn))), ([2, 3, 4], [10**12] * 3)]
    *_, (replay, held) = alone(policy_from(name), 0.3, [0.1, 0.2, 0.07, 0.3, 0.31], slots)
    assert held.tolist() == [3]
    assert replay.local[1:].tolist() == [10**12 - 1, 0]
    [(_, held)] = alone(policy_from(name), 0.3, [0.1, 0.2], [([0, 1], [1, 1])])
    assert held.tolist() == [0, 1]


@pytest.mark.parametrize("capacity", [100, 1000, 4000])
@pytest.mark.parametrize("name", PEERS)
def test_equals_libcachesim_request_by_request(name, capacity, zipf):
    size, item, path = zipf
    assert hits(name, capacity, size, item) == peer_hits(PEERS[name], capacity, path)


@pytest.mark.parametrize(("name", "peer"), [("s3-fifo", "S3FIFO"), ("gdsf", "GDSF")])
@pytest.mark.parametrize("capacity", [1000, 4000])
def test_the_documented_rules_are_the_whole_difference_from_libcachesim(name, peer, capacity, zipf):
    size, item, path = zipf
    ours, theirs = (TWINS[name](capacity, size, rules) for rules in (False, True))
    assert [ours.get(i) for i in item] == hits(name, capacity, size, item)
    assert [theirs.get(i) for i in item] == peer_hits(peer, capacity, path)


@needs_data
@pytest.mark.parametrize(
    ("name", "misses"),
    [
        ("lru", [94_203, 89_783]),
        ("fifo", [94_342, 89_386]),
        ("lfu", [92_965, 86_720]),
        ("sieve", [92_965, 86_720]),
        ("s3-fifo", [92_531, 82_387]),
        ("gdsf", [92_062, 84_751]),
    ],
)
def test_the_documented_misses_on_cloudphysics(name, misses):
    records = np.fromfile(CLOUDPHYSICS, RECORD)
    _, first, item = np.unique(records["id"], return_index=True, return_inverse=True)
    size = records["size"][first]
    assert [hits(name, mebi << 20, size, item).count(False) for mebi in (64, 256)] == misses
