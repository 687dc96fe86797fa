"""How sites find each other, learn who holds what, and do without a peer that fails."""

import asyncio
import socket

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.model.network import name_hash
from edgeflock.serve.fleet import dialler, streams, wire
from edgeflock.serve.proxy.disk.bodies import FileBody
from edgeflock.serve.proxy.sources import peers
from support.proxies import noise, until

BIG = noise(3_000_000)


def asked(site):
    return dict(site.cache.peers.asked)


def knows(site, holder, path):
    return name_hash(path) in site.cache.fleet.peers[holder].holdings


def framed(*parts):
    return len(body := msgpack.packb(parts)).to_bytes(4) + body


async def test_a_miss_asks_the_one_holder_or_no_one(sites, origin):
    await sites.start("a", "b", "c", "d")
    for path in ("/x", "/y"):
        origin.put(path, path.encode())
    assert (await sites.get("b", "/x")).source == "origin"
    await until(lambda: knows(sites["d"], "b", "/x"))
    assert (await sites.get("d", "/x"))[2:] == (b"/x", "peer")
    assert (await sites.get("d", "/y")).source == "origin"
    assert [asked(sites[name]) for name in "abcd"] == [{}, {}, {}, {("b", "served"): 1}]


async def test_evictions_and_expiry_reach_peers_and_a_newcomer_hears_it_all(sites, origin, wait):
    await sites.start("a", capacity=2500)
    for name in "123":
        origin.put(f"/{name}", bytes(1000), Cache_Control=f"max-age={name}00")
        await sites.get("a", f"/{name}")
        if name == "2":
            await sites.start("b")
            await until(lambda: knows(sites["b"], "a", "/1") and knows(sites["b"], "a", "/2"))
    await until(lambda: knows(sites["b"], "a", "/3") and not knows(sites["b"], "a", "/1"))
    wait(250)
    sources = [(await sites.get("b", f"/{name}")).source for name in "123"]
    assert (sources, asked(sites["b"])) == (["origin", "origin", "peer"], {("a", "served"): 1})


async def test_a_wrong_entry_costs_one_question(sites, origin):
    await sites.start("a", "b")
    origin.put("/x", b"x")
    sites["b"].cache.fleet.peers["a"].holdings[name_hash("/x")] = float("inf")
    assert (await sites.get("b", "/x"))[2:] == (b"x", "origin")
    assert asked(sites["b"]) == {("a", "not-held"): 1}


@pytest.mark.parametrize("capacity", ["100MB", "1MB"], ids=["kept", "too large to keep"])
async def test_sites_that_miss_a_large_item_together_take_it_once(sites, origin, capacity):
    await sites.start("a", "b", "c", capacity=capacity)
    go = origin.put_halves("/big", BIG)
    users = [asyncio.create_task(sites.get(name, "/big")) for name in "abc"]
    await until(lambda: sum(sum(asked(sites[name]).values()) for name in "abc") == 2)
    go.set()
    got = await asyncio.gather(*users)
    assert all(each.body == BIG for each in got)
    assert sorted(each.source for each in got) == ["origin", "peer", "peer"]
    assert sum(sites[name].cache.metrics.fetched["origin"] for name in "abc") == len(BIG)


async def test_a_later_miss_joins_a_peers_transfer_and_outlives_that_peer(sites, origin):
    await sites.start("a", "b")
    go = origin.put_halves("/big", BIG)
    first = asyncio.create_task(sites.get("a", "/big"))
    await until(lambda: knows(sites["b"], "a", "/big"))
    async with sites.http.get(f"{sites.url('b')}/big") as second:
        begun = await second.content.readexactly(1_000_000)
        assert len(origin.seen) == 1
        await sites.stop("a")
        go.set()
        assert begun + await second.content.read() == BIG
    await first


@pytest.mark.parametrize("span", [None, slice(100, 2_500_000)], ids=["whole", "range"])
async def test_a_peer_that_trickles_is_replaced_and_left_out(sites, origin, monkeypatch, span):
    await sites.start("a", "b")
    origin.put("/big", BIG, ETag='"1"')
    await sites.get("a", "/big")
    await until(lambda: "/big" in sites["a"].cache.store.entries and knows(sites["b"], "a", "/big"))

    async def trickle(self, start, stop, piece):
        for at in range(start, stop):
            yield BIG[at : at + 1]
            await asyncio.sleep(0.05)

    monkeypatch.setattr(FileBody, "read", trickle)
    monkeypatch.setattr(peers, "SLACK_SECONDS", 0.2)
    ranged = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
    assert (await sites.get("b", "/big", **ranged)).body == BIG[span or slice(None)]
    assert (await sites.metrics("b"))['peer_state{peer="a",state="slow"}'] == 1


async def test_a_peer_that_hangs_delays_one_miss_and_no_hit(sites, origin, monkeypatch):
    monkeypatch.setattr(peers, "ANSWER_SECONDS", 0.2)
    await sites.start("a", "b")
    for path in ("/1", "/2", "/3"):
        origin.put(path, b"x")
    await sites.get("b", "/3")
    for path in ("/1", "/2"):
        await sites.get("a", path)
    await until(lambda: knows(sites["b"], "a", "/2"))
    monkeypatch.setattr(sites["a"].cache.store.bodies, "at_hand", lambda _: None)
    monkeypatch.setattr(sites["a"].cache.fetcher, "for_peer", lambda _: asyncio.sleep(30))
    got = [await sites.get("b", path) for path in ("/3", "/1", "/2")]
    assert [each.source for each in got] == ["local", "origin", "origin"]
    assert asked(sites["b"]) == {("a", "failed"): 1}


async def test_a_name_gives_all_its_addresses_and_may_include_the_site(sites, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts, real = ["::1", "127.0.0.2", "127.0.0.3"], socket.getaddrinfo

    def look_up(host, *rest, **options):
        names = hosts if host == "sites.test" else [host]
        return [row for name in names for row in real(name, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(dialler, "RESOLVE_SECONDS", 0.05)
    await sites.start("a", peer_listen=f"127.0.0.2:{port}", peers=[f"sites.test:{port}"])
    assert sites["a"].metrics.peer_states() == {f"127.0.0.3:{port}": "down"}
    await sites.start("b", peer_listen=f"127.0.0.3:{port}", peers=[f"sites.test:{port}"])
    hosts.append("127.0.0.4")
    await sites.start("c", peer_listen=f"127.0.0.4:{port}", peers=[])
    assert sites["a"].metrics.peer_states() == {"b": "up", "c": "up"}
    await sites.stop("b")
    await until(lambda: sites["a"].metrics.peer_states()["b"] == "down")
    found = await sites.metrics("a")
    assert (found['peer_up{peer="b"}'], found['peer_up{peer="c"}']) == (0, 1)


async def test_a_name_without_an_address_counts_as_a_peer_that_is_down(sites, monkeypatch):
    def unknown(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    await sites.start("a", peers=["sites.test:7443"])
    assert sites["a"].metrics.peer_states() == {"sites.test:7443": "down"}
    assert not sites["a"].cache.purges.caught_up


@pytest.mark.parametrize("restart", [False, True])
async def test_a_former_origins_items_do_not_come_back_from_a_peer(sites, origin, restart):
    await sites.start("a", "b")
    origin.put("/x", b"old")
    origin.put("/new/x", b"new")
    await sites.get("b", "/x")
    for name in "ab":
        if restart:
            await sites.stop(name)
            await sites.start(name, origin=f"{origin.root}/base/new")
        else:
            sites.write(name, origin=f"{origin.root}/base/new")
            await sites.processes[name].reload()
        other = "b" if name == "a" else "a"
        await until(lambda n=name, o=other: sites.all_linked() and knows(sites[n], o, "/x"))
        assert (await sites.get(name, "/x"))[2:] == (b"new", "origin" if name == "a" else "peer")


async def test_a_shield_that_has_lost_the_origin_fails_no_other_sites_user(sites, origin):
    origin.put("/x", b"x")
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        sites.keys["policy"] = "lru:route=shield,shield=a"
        await sites.start("a", origin=f"http://127.0.0.1:{refusing.getsockname()[1]}")
        await sites.start("b")
        assert (await sites.get("b", "/x"))[2:] == (b"x", "origin")
    assert sites["b"].metrics.peer_states() == {"a": "slow"}


async def test_two_sites_with_one_name_are_told(sites, caplog):
    await sites.start("a")
    (sites.folder / "twin.site").write_bytes((sites.folder / "a.site").read_bytes())
    await sites.start("twin", linked=False, state="elsewhere")
    await until(lambda: "it is called 'a' too" in caplog.text)


async def test_frames_of_a_later_build_are_read_or_skipped(sites):
    await sites.start("a", "b")
    outbox, fleet = sites["a"].cache.fleet._outboxes["b"], sites["b"].cache.fleet
    outbox.put(framed(1, "novelty", {"what": 1}))
    outbox.put(framed(2, "holdings", {"fresh": [[5, 60.0]]}))
    outbox.put(framed(1, "holdings", {"fresh": "none"}))
    outbox.put(framed(1, "holdings", {"fresh": [[7, 60.0]], "sender": "c", "later": {}}, "more"))
    await until(lambda: fleet.peers["a"].holdings)
    assert (list(fleet.peers["a"].holdings), fleet.ignored["unknown"]) == ([7], 3)


async def test_a_frame_that_is_too_long_ends_the_link_and_a_new_one_is_made(sites):
    await sites.start("a", "b")
    peer = sites["b"].cache.fleet.peers["a"]
    sites["a"].cache.fleet._outboxes["b"].put((wire.MAX_BYTES + 1).to_bytes(4))
    await until(lambda: peer.gone.is_set() and sites.all_linked())


async def test_a_flood_of_frames_is_read_no_faster_than_the_limit(monkeypatch):
    slept, chunks = [], [b"", wire.HEARTBEAT * 20_000]

    class Stream:
        async def readany(self):
            return chunks.pop()

    async def sleep(seconds):
        slept.append(seconds)

    with monkeypatch.context() as patch:
        patch.setattr(streams.asyncio, "sleep", sleep)
        patch.setattr(streams, "time", type("Clock", (), {"monotonic": lambda: 1000 + sum(slept)}))
        assert len([body async for body in streams.frames_of(Stream())]) == 20_000
    assert sum(slept) == pytest.approx(20_000 / 4096 - 2)


@given(st.sampled_from(sorted(wire._kinds)), st.data())
def test_no_frame_makes_the_reader_raise(kind, data):
    plain = st.none() | st.integers(-(2**63), 2**63) | st.floats() | st.just("é") | st.binary()
    values = st.recursive(plain, lambda inner: st.lists(inner, max_size=3), max_leaves=6)
    names = st.sampled_from(list(wire._kinds[kind].model_fields))
    frame = wire.decode(framed(1, kind, data.draw(st.dictionaries(names, values)))[4:])
    assert frame is None or wire.decode(wire.encode(frame)[4:]) == frame
    assert wire.decode(data.draw(st.binary(max_size=8))) is None


def test_the_names_on_the_wire_stay():
    assert wire._kinds.keys() >= {
        *("status", "holdings", "applied", "revoked", "round", "claim", "claimant", "ask-names"),
        *("names", "ask-numbers", "numbers", "ask-purges", "purges", "new-purge", "dropped"),
        *("ask-revocations", "revocation-list"),
    }
