"""Policies on sites that stand alone: rounds, the coordinator, and what is learnt and kept."""

import time
from types import SimpleNamespace
from zipfile import ZipFile

import msgpack
import numpy as np
import pytest

from edgeflock import Ints, Message, Sites
from edgeflock.protocol.envelope import Outgoing
from edgeflock.protocol.message import Bounds, Refused, decode_by_name, encode_by_name
from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.runtime import build
from edgeflock.serve import planner
from edgeflock.serve.fleet import rounds
from edgeflock.serve.fleet.rounds import Roster, play_round
from edgeflock.serve.fleet.wire import Round
from support.near_peers import NEAR_PEERS
from support.places import TOP
from support.proxies import until

EVERYWHERE = """
from edgeflock import CentralPolicy

class Everywhere(CentralPolicy):
    def place(self, view):
        return dict.fromkeys(range(view.world.sites), view.demand.item)
"""
TALKER = """
from edgeflock import Message
from edgeflock.agents.policies.caches.lru import Lru

class Count(Message):
    number: int

class Talker(Lru):
    def decide(self, site):
        self.heard = []
        for number in range(3):
            site.send(site.neighbourhood.peers, Count(number))
            names = site.neighbourhood.network.names
            self.heard.append([(names[sender], m.number) for sender, m in (yield)])
"""


class Wish(Message):
    item: Ints
    weight: float = 1.0


class Pointer(Message):
    site: Sites


def heard(site):
    return site.planner._policy.heard


@pytest.fixture
async def talkers(sites):
    (sites.folder / "talker.py").write_text(TALKER)
    await sites.start("a", "b", "c", policy="talker.py:Talker")
    return sites


async def test_each_message_arrives_in_the_next_round_from_whoever_authenticated(talkers):
    await talkers.play_slot()
    assert heard(talkers["b"]) == [[("a", number), ("c", number)] for number in range(3)]
    await talkers.stop("a")
    await until(talkers.all_linked)
    await talkers.play_slot()
    assert heard(talkers["b"]) == [[("c", number)] for number in range(3)]


async def test_a_site_that_misses_the_deadline_is_not_waited_for_again(talkers, monkeypatch):
    monkeypatch.setattr(rounds, "COORDINATOR_SECONDS", 0.3)
    async with talkers["c"].planner._policy_lock:
        talkers["a"].planner.rounds.call(100)
        await until(lambda: all(talkers[n].planner.rounds.slot == 100 for n in "abc"))
        await until(lambda: talkers["a"].planner.settled and talkers["b"].planner.settled)
    assert {name for round in heard(talkers["a"]) for name, _ in round} <= {"b"}
    monkeypatch.undo()
    await until(talkers.all_linked)
    await talkers.play_slot()
    assert heard(talkers["c"]) == [[("a", number), ("b", number)] for number in range(3)]


async def test_a_site_keeps_to_the_pace_of_a_peer_whose_clock_is_ahead(talkers):
    """Even after that peer has gone, its next slot is due within one slot's length."""
    talkers["a"].planner.rounds.call(1000)
    await until(lambda: talkers["c"].planner.rounds.slot == 1000 and talkers.all_linked())
    clock = talkers["c"].planner.rounds.clock
    assert 0 < clock.until(1001) <= clock.seconds


async def test_a_missing_coordinator_and_a_peers_other_policy_are_told(sites, monkeypatch, caplog):
    monkeypatch.setattr(planner, "LASTING_SECONDS", 0.02)
    await sites.start("a")
    await sites.start("b", policy="none", forecaster="last")
    await until(lambda: "needs a coordinator" in caplog.text and "peer 'a' runs" in caplog.text)
    await sites.play_slot()
    assert sites["a"].planner.rounds.punctual == []


@pytest.mark.medium
async def test_the_example_that_gossips_fetches_ahead_from_a_peer(sites, origin):
    await sites.start("a", "b", policy=f"{TOP}/examples/gossip.py:Gossip")
    origin.put("/x", bytes(1000))
    for _ in range(3):
        for _ in range(10):
            await sites.get("a", "/x")
        await sites.play_slot()
    assert ((await sites.get("b", "/x")).source, len(origin.seen)) == ("local", 1)


def test_sites_that_number_their_peers_differently_drop_only_what_names_a_site():
    seen = []
    node = SimpleNamespace(awake=True, tick=lambda _, inbox: seen.append(inbox[0]) or [])
    ours, theirs = Roster(("a", "b"), "a", None), Roster(("b", "c"), "b", None)
    sent = [(0, encode_by_name(m)) for m in (Wish(np.array([1 << 60])), Pointer(np.array([1])))]
    for roster in (ours, theirs):
        frame = Round(slot=0, round=1, messages=sent, roster=roster.digest)
        play_round(node, 2, [("b", frame)], ours, 0)
    kinds = [[(sender, type(message)) for sender, message in inbox] for inbox in seen]
    assert kinds == [[(1, Wish), (1, Pointer)], [(1, Wish)]]
    node.tick = lambda *_: [Outgoing(0, np.array([1]), Wish("text"))]
    assert "cannot send" in play_round(node, 2, [], ours, 0).failure


def test_a_policys_message_of_another_build_is_read_by_its_names():
    version, _, name, fields = msgpack.unpackb(encode_by_name(Wish(np.array([3]), 2.0)))

    def read(name, fields):
        return decode_by_name(msgpack.packb([version, "moved", name, fields]), Bounds(1, 1, 1))

    assert read(name, fields | {"added": b"x"}).weight == 2
    assert read(name, {"item": fields["item"]}).weight == 1
    for refused in ((name, {"weight": 1.0}), ("Unheard", fields), (name, 5), ([], {})):
        with pytest.raises(Refused):
            read(*refused)


@pytest.mark.medium
async def test_sites_keep_their_placement_while_the_coordinator_comes_and_goes(sites, origin):
    (sites.folder / "own.py").write_text(EVERYWHERE)
    sites.keys |= {"policy": "own.py:Everywhere", "forecaster": "last"}
    for path in ("/1", "/2"):
        origin.put(path, bytes(1000))
    await sites.start("a", "b")
    await sites.start("boss", coordinator=True)
    await sites.play_slot()
    await sites.get("a", "/1")
    await sites.play_slot()
    # Site b has heard of the item only in a message.
    assert (sites["b"].cache.store.placed, (await sites.get("b", "/1")).source) == ({"/1"}, "local")

    await sites.stop("boss")
    await until(sites.all_linked)
    for source in ("origin", "local"):
        assert (await sites.get("a", "/2")).source == source
        await sites.play_slot()
    assert [sites[name].cache.store.placed for name in "ab"] == [{"/1"}, {"/1"}]

    await sites.start("boss", "standby", coordinator=True)
    for _ in range(2):
        await sites.get("a", "/2")
        await sites.play_slot()
    assert "/2" in sites["b"].cache.store.placed
    assert not any(site.site.cache.metrics.slots["failed"] for site in sites.processes.values())
    assert not sites["standby"].cache.metrics.slots


@pytest.mark.parametrize("layout", ["same", "changed"])
async def test_what_is_learnt_outlasts_an_upgrade_unless_its_layout_changed(
    sites, origin, monkeypatch, caplog, layout
):
    origin.put("/x", b"x")
    await sites.start("a", policy="lru:admit=second-hit")
    await sites.get("a", "/x")
    await sites.stop("a")
    monkeypatch.setattr(build, "build_id", lambda: "another")
    if layout == "changed":
        with ZipFile(file := sites.folder / "state/site-a/policy.state") as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        saved = unpack_state(members["state"], lambda place: members[str(place)])
        saved["_main"].novelty = np.zeros(3)
        with ZipFile(file, "w") as archive:
            for name, data in (members | {"state": pack_state(saved)}).items():
                archive.writestr(name, data)
    await sites.start("a", policy="lru:admit=second-hit")
    await sites.get("a", "/x")
    assert ("/x" in sites["a"].cache.store.entries) == (layout == "same")
    assert ("starts afresh" in caplog.text) == (layout == "changed")


@pytest.mark.medium
@pytest.mark.parametrize(("validator", "kept"), [({}, "/lasting"), ({"ETag": '"1"'}, "/brief")])
async def test_flock_cache_gives_up_an_expired_copy_unless_a_304_can_renew_it(
    sites, origin, validator, kept
):
    origin.put("/brief", b"b" * 60_000, Cache_Control="max-age=600", **validator)
    origin.put("/lasting", b"l" * 60_000, Cache_Control="max-age=86400")
    await sites.start("a", policy="flock-cache", capacity="100kB")
    planner = sites["a"].planner
    for _ in range(20):
        await sites.get("a", "/brief")
    await planner.flush()
    # Only the policy's clock moves on, by an hour.
    clock = planner.rounds.clock
    planner.rounds.call(clock.slot(time.time() + 3600))
    await sites.play_slot()
    await sites.get("a", "/lasting")
    await planner.flush()
    assert [item for item in sites["a"].cache.store.placed if kept in item] != []


async def test_a_site_asks_no_peer_beyond_its_policys_limit(sites, origin):
    """The first site's limit is 0 and the second's 1, which is how far apart they are."""
    origin.put("/x", b"x")
    origin.put("/y", b"y")
    await sites.start("a", "b", policy=NEAR_PEERS)
    await sites.play_slot()
    await sites.get("a", "/x")
    await sites.get("b", "/y")
    await until(sites.all_informed)
    assert (await sites.get("b", "/x")).source == "peer"
    assert (await sites.get("a", "/y")).source == "origin"
