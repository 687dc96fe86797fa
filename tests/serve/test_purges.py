"""Purges by URL, prefix, tag and everything, and how they reach sites that were away."""

import asyncio
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from edgeflock.cli import build
from edgeflock.crypto.encoding import Rejected
from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import InputError, RunError
from edgeflock.serve.fleet import purge_log, wire
from edgeflock.serve.fleet.purge_log import Entry
from edgeflock.serve.proxy.disk.purges import EVERYTHING, Purge
from support.proxies import until, wallet_of
from support.serving import enrolled

PAGES = {
    "/dir/a": {"Surrogate_Key": "news sport"},
    "/dir/a?v=2": {},
    "/dir/b": {"Cache_Tag": "news,weather"},
    "/other": {"Surrogate_Key": "newsletter"},
}


def publish(origin, version):
    for path, headers in PAGES.items():
        if "?" not in path:
            origin.put(path, version, **headers)


async def outdated(sites, name, **headers):
    """The pages that the site no longer has in their first version."""
    return {path for path in PAGES if (await sites.get(name, path, **headers)).body != b"1"}


async def command(*words):
    await asyncio.to_thread(build(), list(map(str, words)), standalone_mode=False)


async def purge(sites, name, *what):
    await command("purge", *what, "--site", sites.address(name), "--wallet", sites.admin)


@pytest.mark.parametrize(
    ("what", "purged", "copies"),
    [
        (["https://www.example/dir/a"], {"/dir/a"}, 1),
        (["http://www.example/dir/a?v=2#top"], {"/dir/a?v=2"}, 1),
        (["https://www.example/dir/", "--prefix"], {"/dir/a", "/dir/a?v=2", "/dir/b"}, 3),
        (["--tag", "news"], {"/dir/a", "/dir/a?v=2", "/dir/b"}, 3),
        (["--tag", "weather", "--tag", "newsletter"], {"/dir/b", "/other"}, 2),
        (["--everything"], set(PAGES), 4),
        (["https://www.example/dir/*"], set(), 0),
    ],
)
async def test_a_purge_drops_what_it_covers_and_says_so(
    sites, origin, capsys, what, purged, copies
):
    await sites.start("a", "b")
    publish(origin, b"1")
    assert [await outdated(sites, name) for name in "ab"] == [set(), set()]
    publish(origin, b"2")
    await purge(sites, "a", *what)
    printed = capsys.readouterr()
    assert f"dropped {2 * copies} copies: {copies} at a, {copies} at b" in printed.out
    assert ("use --prefix" in printed.err) == (not purged)
    assert [await outdated(sites, name) for name in "ba"] == [purged, purged]


async def test_a_purge_keeps_to_its_host(sites, origin):
    hosts = [{"host": host, "urls": [f"{origin.root}/base"]} for host in ("a.test", "a.test.too")]
    await sites.start("a", origin=None, origins=hosts)
    publish(origin, b"1")
    for host in ("a.test", "a.test.too"):
        await outdated(sites, "a", Host=host)
    publish(origin, b"2")
    await purge(sites, "a", "https://A.test:8443", "--prefix")
    assert await outdated(sites, "a", Host="a.test") == set(PAGES)
    assert await outdated(sites, "a", Host="a.test.too") == set()
    with pytest.raises(InputError, match="no origin is set for the host"):
        await purge(sites, "a", "https://b.test/x")


async def test_mistakes_are_refused(sites):
    await sites.start("a")
    for words, why in (([], "give one of"), (["dir/a"], "is not a URL"), (["--tag", ""], "tags")):
        with pytest.raises(InputError, match=why):
            await purge(sites, "a", *words)
    user = enrolled(sites.operator, sites.folder / "user.wallet")
    with pytest.raises(InputError, match="role operator"):
        await command("purge", "/a", "--site", sites.address("a"), "--wallet", user)
    with pytest.raises(InputError, match="needs --site"):
        await command("purge", "https://a.test/a", "--wallet", sites.admin)
    users = f"127.0.0.1:{sites['a'].user_port}"
    with pytest.raises(RunError, match="peer_listen"):
        await command("purge", "/a", "--site", users, "--wallet", sites.admin)


async def test_a_site_that_was_down_gets_it_from_a_third_before_it_serves(sites, origin, capsys):
    await sites.start("a", "b", "c")
    publish(origin, b"1")
    await outdated(sites, "c")
    await sites.stop("c")
    publish(origin, b"2")
    await purge(sites, "a", "--tag", "weather")
    assert "site 'c' is down" in capsys.readouterr().err
    await sites.stop("a", "b")
    await sites.start("b")
    await sites.start("c", linked=False)
    assert await outdated(sites, "c") == {"/dir/b"}


async def test_a_site_that_reaches_no_peer_serves_what_it_has_and_says_so(sites, origin, caplog):
    await sites.start("a", "b")
    publish(origin, b"1")
    await outdated(sites, "b")
    await sites.stop("b")
    publish(origin, b"2")
    await purge(sites, "a", "--everything")
    address = sites.address("a")
    await sites.stop("a")
    await sites.start("b", peers=[address])
    assert await outdated(sites, "b") == set()
    assert "no peer answers" in caplog.text
    assert (await sites.metrics("b"))["purges_caught_up"] == 0
    await sites.start("a")
    assert (await sites.metrics("b"))["purges_caught_up"] == 1
    assert await outdated(sites, "b") == set(PAGES)


async def test_no_copy_is_taken_from_a_peer_that_has_not_applied_the_purge(sites, origin):
    await sites.start("a", "b")
    publish(origin, b"1")
    await outdated(sites, "b")
    await until(lambda: len(sites["a"].cache.fleet.peers["b"].holdings) == len(PAGES))
    publish(origin, b"2")
    del (
        sites["b"].cache.fleet._answerers[wire.NewPurge],
        sites["b"].cache.fleet._handlers[wire.Applied],
    )
    await purge(sites, "a", "--tag", "weather")
    assert await outdated(sites, "a") == {"/dir/b"}
    assert sites["a"].cache.peers.asked == {("b", "purged"): 1, ("b", "served"): 3}


@pytest.mark.parametrize("what", [["/", "--prefix"], ["--tag", "t"]])
async def test_a_response_on_its_way_during_a_purge_is_not_stored(sites, origin, what):
    await sites.start("a")
    origin.put("/x", b"1", Surrogate_Key="t")
    page, go = origin.pages["/base/x"], asyncio.Event()

    async def slow(request):
        await go.wait()
        return await page(request)

    origin.pages["/base/x"] = slow
    user = asyncio.create_task(sites.get("a", "/x"))
    await until(lambda: origin.seen)
    await purge(sites, "a", *what)
    origin.put("/x", b"2", Surrogate_Key="t")
    go.set()
    assert (await user).body == b"1"
    assert [(await sites.get("a", "/x"))[2:] for _ in "12"] == [(b"2", "origin"), (b"2", "local")]


async def test_a_miss_while_a_purge_is_being_written_takes_no_peers_old_copy(sites, origin):
    await sites.start("a", "b")
    publish(origin, b"1")
    for name in "ab":
        await outdated(sites, name)
    await until(lambda: len(sites["a"].cache.fleet.peers["b"].holdings) == len(PAGES))
    publish(origin, b"2")
    cache, go = sites["a"].cache, asyncio.Event()
    write = cache.database.write_durably

    async def slow_disk(*rows):
        await go.wait()
        await write(*rows)

    cache.database.write_durably = slow_disk
    purging = asyncio.create_task(cache.purge("/other"))
    await until(lambda: "/other" not in cache.store.entries)
    assert (await sites.get("a", "/other"))[2:] == (b"2", "origin")
    go.set()
    await purging
    assert [await outdated(sites, name) for name in "ba"] == [{"/other"}] * 2


async def test_a_write_waits_once_for_a_peer_whose_disk_has_stalled(sites, monkeypatch):
    monkeypatch.setattr(purge_log, "USER_SECONDS", 0.05)
    await sites.start("a", "b")
    async with sites["b"].cache.purges._applying:
        await sites["a"].cache.purge("/1")
        assert sites["a"].metrics.peer_states() == {"b": "slow"}
        monkeypatch.setattr(purge_log, "USER_SECONDS", 600)
        await asyncio.wait_for(sites["a"].cache.purge("/2"), 60)
    await until(lambda: sum(sites["b"].cache.purges.last.values()) == 2)


async def test_a_purge_reaches_a_site_whose_rules_give_the_host_other_keys(sites, origin):
    await sites.start("a", rules=[{"host": "a.test", "fresh": "1h"}])
    await sites.start("b")
    for author, path in ("a", "/other"), ("b", "/dir/b"):
        origin.put(path, b"1")
        await asyncio.gather(*(sites.get(name, path, Host="a.test") for name in "ab"))
        origin.put(path, b"2")
        await purge(sites, author, f"https://a.test{path}")
        assert [(await sites.get(n, path, Host="a.test")).body for n in "ab"] == [b"2", b"2"]


async def test_a_site_that_lists_no_peer_asks_those_that_called_it(sites, origin, monkeypatch):
    await sites.start("a", "b")
    await sites.processes["a"]._remember_callers()
    publish(origin, b"1")
    await outdated(sites, "a")
    await sites.stop("a")
    publish(origin, b"2")
    await sites["b"].cache.purge("/other")
    await sites.start("a", peers=[], linked=False)
    assert await outdated(sites, "a") == {"/other"}


async def test_a_purge_is_synced_to_disk_before_it_is_acknowledged(sites, origin, tmp_path):
    await sites.start("a", "b")
    publish(origin, b"1")
    await outdated(sites, "b")
    statements = {name: [] for name in "ab"}
    for name, seen in statements.items():
        sites[name].cache.database._database.set_trace_callback(seen.append)
    await purge(sites, "a", "--everything")
    for seen in statements.values():
        before = seen[: next(at for at, text in enumerate(seen) if "INTO purge_log" in text)]
        assert [text for text in before if "synchronous" in text][-1].endswith("FULL")
    # What a crash at this moment would leave.
    shutil.copytree(tmp_path / "state", tmp_path / "crashed")
    await sites.stop("a", "b")
    publish(origin, b"2")
    await sites.start("b", state="crashed")
    assert await outdated(sites, "b") == set(PAGES)


async def test_a_site_further_behind_than_the_logs_reach_drops_all(sites, origin, monkeypatch):
    monkeypatch.setattr(purge_log, "MAX_KEPT", 2)
    await sites.start("a", "b")
    publish(origin, b"1")
    await outdated(sites, "b")
    await sites.stop("b")
    publish(origin, b"2")
    for number in range(6):
        await sites["a"].cache.purge(f"/unrelated{number}")
    await sites.stop("a")
    await sites.start("a", "b")
    assert await outdated(sites, "b") == set(PAGES)


async def test_a_long_absence_is_made_up_in_several_answers(sites, origin):
    await sites.start("a", "b")
    publish(origin, b"1")
    await outdated(sites, "b")
    await sites.stop("b")
    publish(origin, b"2")
    for number in range(120):
        await sites["a"].cache.purge("/other" if number == 110 else f"/unrelated{number}")
    await sites.start("b", linked=False)
    assert await outdated(sites, "b") == {"/other"}


async def test_a_purge_of_format_2_reaches_a_site_that_missed_it(sites, origin, tmp_path):
    await sites.start("a", "b")
    publish(origin, b"1")
    await sites.get("b", "/other")
    when = time.time()
    await outdated(sites, "b")
    await sites.stop("a", "b")
    with closing(sqlite3.connect(tmp_path / "state/site-a/site.db")) as database, database:
        database.executemany(
            "INSERT INTO purges VALUES (?, ?)", [("/other", when), ("/dir/b", when)]
        )
    publish(origin, b"2")
    await sites.start("a", "b")
    assert await outdated(sites, "b") == {"/other"}


def test_only_a_site_of_the_operator_signs_and_only_for_its_own_log(tmp_path):
    ours, theirs = (Operator.create(tmp_path / name) for name in ("ours", "theirs"))
    site, purge = ours.equip("a", [])[0], Purge("url", ("/x",))
    good = Entry.sign(site, "a/1", 1, purge)
    assert Entry.read(good.signed, ours.key.public) == good
    for signed in (
        Entry.sign(site, "b/1", 1, purge).signed,
        Entry.sign(theirs.equip("a", [])[0], "a/1", 1, purge).signed,
        Entry.sign(wallet_of(ours, "operator"), "/1", 1, purge).signed,
        good.signed.replace(b"/x", b"/y"),
    ):
        with pytest.raises(Rejected):
            Entry.read(signed, ours.key.public)


def test_a_purge_of_an_unknown_kind_covers_everything():
    assert Purge.decode(Purge("pattern", ("/*.js",)).encode()) == EVERYTHING
