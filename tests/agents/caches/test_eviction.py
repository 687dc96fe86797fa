"""Each cache alone, against a slow twin and against libcachesim."""

import libcachesim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock import CachePolicy, InputError
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import floats, ints
from edgeflock.model.events import RequestBatch
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from edgeflock.study.registry import policy_from
from support import caches as slow
from support.caches import alone
from support.places import DATA, needs_data
from support.worlds import make_world

TWINS = {
    "lru": slow.SlowLru,
    "fifo": slow.SlowFifo,
    "lfu": slow.SlowLfu,
    "sieve": slow.SlowSieve,
    "s3-fifo": slow.SlowS3Fifo,
    "gdsf": slow.SlowGdsf,
    "lfuda": slow.SlowLfuda,
}
RULES = [*TWINS, "arc", "w-tinylfu", "lhd"]
PEERS = {"lru": "LRU", "fifo": "FIFO", "lfu": "LFU", "sieve": "Sieve"}
PEERS["s3-fifo:as_libcachesim=true"] = "S3FIFO"
CLOUDPHYSICS = DATA / "cloudphysics" / "cloudPhysicsIO.oracleGeneral.bin"
RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def hits(name, capacity, size, item):
    policy = policy_from(name) if isinstance(name, str) else name
    slots = alone(policy, capacity, size, np.array_split(item, 7))
    return [hit for in_slot, _ in slots for hit in in_slot]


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
    slots = [random.integers(20, size=n) ** 2 // 20 for n in random.choice([0, 1, 40, 80], 6)]
    policy, twin = policy_from(name), TWINS[name](capacity, size)
    for items, (hit, held) in zip(slots, alone(policy, capacity, size, slots), strict=True):
        assert hit == [twin.get(item) for item in items]
        assert held == sorted(twin.held)
        vars(policy).update(unpack_state(pack_state(attributes(policy))))


@pytest.mark.parametrize("name", TWINS)
def test_fractions_fit_exactly_however_many_evictions_came_before(name):
    slots = [np.random.default_rng(0).integers(4, size=20_000), [2, 3, 4]]
    *_, (_, held) = alone(policy_from(name), 0.3, [0.1, 0.2, 0.07, 0.3, 0.31], slots)
    assert held == [3]
    [(_, held)] = alone(policy_from(name), 0.3, [0.1, 0.2], [[0, 1]])
    assert held == [0, 1]


class PlainLru(CachePolicy):
    def __init__(self):
        self.order = {}

    def hit(self, item):
        self.order[item] = self.order.pop(item)

    def filled(self, item, size):
        self.order[item] = size

    def victim(self):
        return next(iter(self.order))

    def evicted(self, item):
        del self.order[item]


@pytest.mark.parametrize("admit", ["second-hit", "tinylfu", "size"])
def test_admission_equals_its_twin_compiled_or_in_python(admit, zipf):
    size, item, _ = zipf
    twin, own = slow.SlowAdmitting(1000, size, admit), PlainLru()
    own.admit = admit
    expected = [twin.get(i) for i in item]
    assert hits(f"lru:admit={admit}", 1000, size, item) == expected
    assert hits(own, 1000, size, item) == expected


@pytest.mark.parametrize("name", RULES)
@given(seed=st.integers(0, 2**32), admit=st.sampled_from(["all", "second-hit", "size"]))
def test_single_requests_and_purges_keep_it_within_its_capacity(name, seed, admit):
    random = np.random.default_rng(seed)
    size, policy = random.integers(1, 12, 40), policy_from(f"{name}:admit={admit}")
    policy.start(Neighbourhood(make_world([30], [], [[0]], size), 0))
    held = set()
    for item in (random.integers(40, size=150) ** 2 // 40).tolist():
        if random.random() < 0.1:
            policy.discard(item << 50)
            held.discard(item << 50)
            continue
        changes = policy.serve(RequestBatch(ints([item << 50]), floats([size[item]]), ints([1])))
        for changed, fill in zip(changes.item.tolist(), changes.fill, strict=True):
            assert (changed in held) != fill
            held ^= {changed}
        assert size[ints(list(held)) >> 50].sum() <= 30
    assert policy.held().tolist() == sorted(held)


@pytest.mark.parametrize("capacity", [10, 50, 200])
def test_arc_equals_libcachesim_on_items_of_one_size(capacity, zipf, tmp_path):
    _, item, path = zipf
    records = np.fromfile(path, RECORD)
    records["size"] = 1
    records.tofile(path := tmp_path / path.name)
    assert hits("arc", capacity, [1] * 400, item) == peer_hits("ARC", capacity, path)


@pytest.mark.parametrize("capacity", [1000, 4000])
def test_libcachesim_differs_from_squids_lfuda_only_by_the_documented_rule(capacity, zipf):
    size, item, path = zipf
    theirs = slow.LibcachesimLfuda(capacity, size)
    assert [theirs.get(i) for i in item] == peer_hits("LFUDA", capacity, path)


@pytest.mark.parametrize(
    ("name", "peer"), [("arc", "ARC"), ("w-tinylfu", "WTinyLFU"), ("lhd", "LHD")]
)
@pytest.mark.parametrize("capacity", [1000, 4000])
def test_is_no_weaker_than_libcachesim_where_the_rules_differ(name, peer, capacity, zipf):
    size, item, path = zipf
    misses = hits(name, capacity, size, item).count(False)
    assert misses <= 1.02 * peer_hits(peer, capacity, path).count(False)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("lru:route=ring", "'hash'"),
        ("lru:front=0.2", "route=hash"),
        ("lru:route=hash,front=1", "less than 1"),
        ("lru:shield=a", "route=shield"),
        ("lru:no_copy=-1", "0 or more"),
        ("lru:keep_misses=true", "no parameter"),
    ],
)
def test_a_wrong_option_names_its_cure(text, cure):
    with pytest.raises(InputError, match=cure):
        policy_from(text)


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
        ("s3-fifo:as_libcachesim=true", [92_354, 80_915]),
        ("gdsf", [92_062, 84_751]),
        ("lfuda", [93_650, 89_350]),
        ("arc", [92_864, 83_996]),
        ("w-tinylfu", [93_184, 87_484]),
        ("lhd", [88_392, 76_399]),
    ],
)
@pytest.mark.slow
def test_the_documented_misses_on_cloudphysics(name, misses):
    records = np.fromfile(CLOUDPHYSICS, RECORD)
    _, first, item = np.unique(records["id"], return_index=True, return_inverse=True)
    size = records["size"][first]
    assert [hits(name, mebi << 20, size, item).count(False) for mebi in (64, 256)] == misses
