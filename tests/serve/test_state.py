"""A site's state: damage to each of its files, full disks, and the bounds on what it takes."""

import asyncio
import csv
import hashlib
import io
import random
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace

import pytest

from edgeflock.model.errors import InputError
from edgeflock.protocol.state import attributes, pack_state
from edgeflock.serve import policy_state, request_policy
from edgeflock.serve.proxy.disk import bodies, database, index
from edgeflock.serve.proxy.disk.purges import Purge
from edgeflock.serve.proxy.disk.request_log import LoggedRequest
from edgeflock.serve.site_logs import export_requests
from support.places import TOP
from support.proxies import noise, stored_bytes, until

PAGE = 4096
BODIES = {f"/{n}": noise(size, n) for n, size in enumerate([0, 900, 5000] * 4 + [70_000, 1 << 21])}


def zero_a_page(data, draw):
    start = draw.randrange(0, len(data), PAGE)
    return data[:start] + bytes(len(data[start : start + PAGE])) + data[start + PAGE :]


def scribble(data, draw):
    """Over bytes that are in use, since most of a small database is empty."""
    start = draw.choice([at for at in range(0, min(len(data), 1 << 18), 7) if data[at]])
    return data[:start] + draw.randbytes(32) + data[start + 32 :]


HARMS = {
    "a zeroed page": zero_a_page,
    "32 bytes": scribble,
    "cut short": lambda data, draw: data[: draw.randrange(len(data))],
    "noise": lambda data, draw: draw.randbytes(len(data)),
    "emptied": lambda data, draw: b"",
    "removed": None,
}


def exported(state):
    export_requests(state, text := io.StringIO())
    return [row["item"] for row in csv.DictReader(text.getvalue().splitlines())]


async def served(sites):
    """Asks for every body, and gives the paths that were no hits."""
    got = {path: await sites.get("a", path) for path in BODIES}
    assert {path: each.body for path, each in got.items()} == BODIES
    return {path for path, each in got.items() if each.source != "local"}


async def filled(sites, origin, **keys):
    for path, body in BODIES.items():
        origin.put(path, body)
    await sites.start("a", **keys)
    await served(sites)
    return sites.folder / "state/site-a"


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
@pytest.mark.medium
async def test_each_file_is_damaged_in_turn(sites, origin, caplog, seed):
    folder, draw = await filled(sites, origin), random.Random(seed)
    origin.put("/purged", b"old")
    await sites.get("a", "/purged")
    await sites["a"].cache.purge("/purged")
    origin.put("/purged", b"new")
    sites.operator.revoke(bytes(32))
    await sites["a"].cache.revocations.add(sites.operator.revocations())
    await sites.stop("a")
    sound = shutil.copytree(folder, sites.folder / "sound")
    files = [each for each in sound.rglob("*") if each.is_file() and each.stat().st_size]
    assert {"site.db", "policy.state"} < {each.name for each in files}
    for file in sorted(files, key=lambda each: each.stat().st_size):
        for name, harm in HARMS.items():
            shutil.rmtree(folder)
            target = shutil.copytree(sound, folder) / file.relative_to(sound)
            target.unlink()
            if harm:
                target.write_bytes(damaged := harm(file.read_bytes(), draw))
            caplog.clear()
            await sites.start("a")
            fetched, case = await served(sites), (file.name, name, caplog.text)
            assert (await sites.get("a", "/purged")).body == b"new", case
            assert not await served(sites), case
            await sites.stop("a")
            assert not [record for record in caplog.records if record.exc_info], case
            # Whatever was lost is reported, with its file or folder.
            if fetched or (harm and file.name == "policy.state" and name != "32 bytes"):
                assert str(folder) in caplog.text, case
            for aside in folder.glob("*.damaged-*Z"):
                assert aside.name in caplog.text, case
                assert aside.read_bytes() == damaged, case
            assert not fetched or file.name != "policy.state", case


async def test_a_changed_name_in_the_index_gives_no_other_items_body(sites, origin, caplog):
    folder = await filled(sites, origin)
    await sites.stop("a")
    with closing(sqlite3.connect(folder / "site.db")) as file, file:
        file.execute("DELETE FROM items WHERE item = '/1'")
        file.execute("UPDATE items SET item = '/1' WHERE item = '/4'")
    await sites.start("a")
    assert await served(sites) == {"/1", "/4"}
    assert "1 items have damaged rows" in caplog.text


@pytest.mark.parametrize("found", ["at the start", "in use"])
async def test_the_log_around_a_bad_page_is_rescued(sites, origin, caplog, monkeypatch, found):
    folder, names = await filled(sites, origin), [f"/logged/{n:05}" for n in range(5000)]
    for name in names:
        sites["a"].cache.log.note(LoggedRequest(b"", name, 1), 0)
    await sites["a"].cache.purge("/1")
    await sites.stop("a")
    data = (file := folder / "site.db").read_bytes()
    start = data.index(b"/logged/02500") // PAGE * PAGE
    file.write_bytes(data[:start] + bytes(PAGE) + data[start + PAGE :])
    with pytest.raises(InputError, match=r"site-a/site\.db.*Start its site"):
        exported(folder.parent)
    if found == "in use":
        monkeypatch.setattr(database, "CHECKED_WHOLE", 0)
    await sites.start("a")
    assert ("set aside" in caplog.text) == (found == "at the start")
    await sites["a"].cache.log.latest(10_000)
    assert "set aside" in caplog.text
    await sites.stop("a")
    assert 0 < len(set(names) - set(exported(folder.parent))) < 300
    await sites.start("a")
    assert list(sites["a"].cache.purges.last.values()) == [1]
    # A running site writes its index again from memory.
    assert await served(sites) == ({"/1"} if found == "in use" else BODIES.keys())


async def test_caching_goes_on_when_the_folder_of_items_is_removed(sites, origin, monkeypatch):
    monkeypatch.setattr(bodies, "MEMORY", 0)
    folder = await filled(sites, origin)
    await until(lambda: not sites["a"].cache.store.bodies.unwritten_bytes)
    shutil.rmtree(folder / "items")
    assert await served(sites) >= {path for path, body in BODIES.items() if body}
    await sites.stop("a")
    await sites.start("a")
    assert not await served(sites)


@pytest.mark.parametrize("seed", range(3))
async def test_the_store_matches_a_dict_and_keeps_to_its_disk_space(net, monkeypatch, seed):
    """Random fills, drops, purges and restarts, with no body kept in memory."""
    monkeypatch.setattr(bodies, "MEMORY", 0)
    monkeypatch.setattr(index, "BATCH_SECONDS", 0)
    await net.start(0, capacity=(capacity := 100_000))
    net.origin.put("/model", b"")
    await net.get(0, "/model")
    store, draw, last = net.caches[0].store, random.Random(seed), {}
    model = store.entries["/model"].meta
    store.drop(store.entries["/model"])
    for step in range(1500):
        item, chance = f"/{draw.randrange(150)}", draw.random()
        if chance < 0.6:
            last[item] = body = draw.randbytes(draw.randrange(3000))
            assert store.add(item, body, like(model, body))
        elif chance < 0.63:
            await store.purge(Purge("url", (item,)))
            last.pop(item, None)
        elif entry := store.entries.get(item):
            store.touch(entry)
            assert await store.body(entry) == last[item]
        await asyncio.sleep(0)
        if step % 500 == 499:
            await until(lambda: stored_bytes(net.folder / "s0") <= 1.25 * capacity)
            held = set(store.entries)
            await net.stop(0)
            await net.start(0, capacity=capacity)
            store = net.caches[0].store
            assert store.entries.keys() == held
            assert all([await store.body(e) == last[i] for i, e in store.entries.items()])


def like(meta, body):
    return replace(meta, size=len(body), digest=hashlib.sha256(body).digest(), asked=time.time())


async def test_an_acknowledged_purge_is_on_disk_though_its_batch_failed(sites, origin, monkeypatch):
    folder, failures = await filled(sites, origin), [1]
    await asyncio.wrap_future(sites["a"].cache.store.index.flush())
    in_bulk = database.in_bulk

    def full_once(file, statement, rows):
        if rows and "items" in statement and failures and failures.pop():
            raise OSError("no space left")
        in_bulk(file, statement, rows)

    monkeypatch.setattr(database, "in_bulk", full_once)
    await sites["a"].cache.purge("/2")
    with closing(sqlite3.connect(folder / "site.db")) as file:
        assert {row[0] for row in file.execute("SELECT item FROM items")} == BODIES.keys() - {"/2"}
    assert not failures
    assert not any(BODIES["/2"] in each.read_bytes() for each in (folder / "items").iterdir())


async def test_the_request_log_keeps_to_its_size(sites, origin):
    await sites.start("a", log_size="200kB")
    log, names = sites["a"].cache.log, [f"/{n:060}" for n in range(20_000)]
    for number, name in enumerate(names):
        log.note(LoggedRequest(b"", name, 1), 0)
        if number % 100 == 0:
            log.flush()
    await sites.stop("a")
    kept = exported(sites.folder / "state")
    assert len(kept) > 1500
    assert kept == names[-len(kept) :]
    # The empty tables take a page each.
    assert (sites.folder / "state/site-a/site.db").stat().st_size < 200_000 + 20 * PAGE


async def test_a_save_holds_no_request_up_and_an_idle_site_makes_none(sites, origin, monkeypatch):
    monkeypatch.setattr(request_policy, "SAVE_SECONDS", 0)
    saves, disk, write = [], threading.Event(), policy_state.SavedPolicy.write

    def slowly(self, snapshot):
        saves.append(snapshot)
        return disk.wait(60) and write(self, snapshot)

    monkeypatch.setattr(policy_state.SavedPolicy, "write", slowly)
    folder = await filled(sites, origin)
    await sites.play_slot()
    await until(lambda: saves)
    origin.put("/new", b"new")
    assert [(await sites.get("a", "/new")).source for _ in range(2)] == ["origin", "local"]
    assert not (folder / "policy.state").exists()
    disk.set()
    for _ in range(5):
        await sites["a"].planner._saving
        await sites.play_slot()
    assert [len(each.held) for each in saves] == [len(BODIES), len(BODIES) + 1]


async def test_a_policys_state_in_the_database_moves_to_its_own_file(sites, origin):
    origin.put("/x", b"x")
    await sites.start("a", policy=(policy := "lru:admit=second-hit"))
    await sites.get("a", "/x")
    planner, folder = sites["a"].planner, sites.folder / "state/site-a"
    await sites.stop("a")
    (folder / "policy.state").unlink()
    with closing(sqlite3.connect(folder / "site.db")) as file, file:
        state = pack_state([attributes(planner._policy), planner._held])
        file.execute(
            "INSERT INTO policy VALUES (?, ?)", (f"{planner._saved._key} {'0' * 12}", state)
        )
    await sites.start("a", policy=policy)
    await sites.stop("a")
    await sites.start("a", policy=policy)
    await sites.get("a", "/x")
    assert "/x" in sites["a"].cache.store.entries


ON_A_SMALL_DISK = """
import asyncio, contextlib, logging, shutil, subprocess, sys
from pathlib import Path
from serve.test_state import BODIES, exported, filled, served
from support.live import live_sites
from support.proxies import Origin

async def main(root):
    (state := root / "state").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "none", state], check=True)
    origin = await Origin().start()
    async with live_sites(root, f"{origin.root}/base") as sites:
        folder = await filled(sites, origin)
        await sites.stop("a")
        with contextlib.suppress(OSError):
            (state / "ballast").write_bytes(bytes(8 << 20))
        await sites.start("a")
        assert not await served(sites)
        origin.put("/new", b"new")
        assert (await sites.get("a", "/new")).body == b"new"
        with contextlib.suppress(Exception):
            await asyncio.wrap_future(sites["a"].cache.store.index.flush())
        (state / "ballast").unlink()
        await sites.get("a", "/new")
        await sites.stop("a")
        await sites.start("a")
        assert (await sites.get("a", "/new")).source == "local"
        origin.put("/last", b"last")
        await sites.get("a", "/last")
        await sites["a"].cache.log.latest(1)
        shutil.copytree(folder, state / "running/site-a", ignore=shutil.ignore_patterns("*-shm"))
    assert not list(folder.glob("*damaged*"))
    subprocess.run(["mount", "-o", "remount,bind,ro", state], check=True)
    assert {*BODIES, "/last"} <= set(exported(state)) == set(exported(state / "running"))
    await origin.stop()

asyncio.run(main(Path(sys.argv[1])))
"""


@pytest.mark.medium
def test_a_site_starts_on_a_full_disk_and_a_read_only_copy_is_exported(tmp_path):
    apart = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*apart, "true"], check=False).returncode:
        pytest.skip("needs a mount namespace of its own")
    command = [*apart, sys.executable, "-c", ON_A_SMALL_DISK, tmp_path]
    done = subprocess.run(command, cwd=TOP / "tests", capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "is full" in done.stderr
    assert "damaged" not in done.stderr
