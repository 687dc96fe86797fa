"""What `flock-cache` had learnt at a live site of 32c4034 opens in today's policy."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.caches.lru import Lru
from edgeflock.agents.policies.flock_cache import FlockCache
from edgeflock.agents.policies.flock_cache.released import RELEASED_ROW, restore
from edgeflock.agents.policies.flock_cache.table import find
from edgeflock.model.arrays import floats, ints
from edgeflock.model.events import RequestBatch
from edgeflock.model.timing import Fetches
from edgeflock.protocol.state import attributes, pack_state, unpack_as_data
from support.live import live_sites
from support.worlds import make_world

STATE = Path(__file__).parent / "stored" / "32c4034" / "public" / "state"
CAPACITY = 1 << 20


@pytest.fixture(params=["site-s0", "site-s2"])
def saved(request, tmp_path):
    with closing(sqlite3.connect(shutil.copy(STATE / request.param / "site.db", tmp_path))) as db:
        return db.execute("SELECT state FROM policy").fetchone()[0]


@pytest.mark.parametrize("started_first", [True, False])
def test_its_counts_and_holdings_are_taken_up_and_it_goes_on(saved, started_first):
    around = Neighbourhood(make_world([CAPACITY], [], [[0]], [1], name="traffic"), 0)
    policy = FlockCache()
    if started_first:
        policy.start(around)
    names = restore(policy, saved)
    policy.start(around)
    assert policy.held().tolist() == sorted(names) != []

    old, table = unpack_as_data(saved)[0]["_pool"], policy.pool.table
    rows = old["table"]["_records"].view(RELEASED_ROW)
    rows = rows[rows["item"] >= 0]
    now = table.rows[[find(table, item) for item in rows["item"].tolist()]]
    assert now["counts"].tolist() == rows["counts"].tolist()
    assert now["own_count"].tolist() == rows["own_count"].tolist()
    assert now["own_count"].any()
    assert policy.pool.popularity[0]["terms"].tolist() == old["popularity"]["rates"][0].tolist()

    report = policy.open_slot(SimpleNamespace(slot=100, fetched=Fetches.of()))
    assert sorted(report.item[report.holds == 1].tolist()) == sorted(names)
    policy.pool.collect(0, report)
    policy.prefetch()
    policy.serve(RequestBatch(ints([1] * 50), floats([CAPACITY] * 50), np.ones(50, np.int64)))
    assert policy.held().tolist() == [1]


def test_other_states_are_left_to_the_caller(saved):
    assert restore(Lru(), saved) is None
    assert restore(FlockCache(), pack_state([attributes(FlockCache()), {}])) is None


async def test_a_site_takes_it_from_the_database_and_then_from_its_own_file(tmp_path, caplog):
    folder = shutil.copytree(STATE / "site-s0", tmp_path / "state" / "site-s0")
    with closing(sqlite3.connect(folder / "site.db")) as db:
        ((url,), (saved,)) = db.execute(
            "SELECT origin FROM site UNION ALL SELECT state FROM policy"
        )
    names = restore(FlockCache(), saved)
    async with live_sites(tmp_path, url, policy="flock-cache", capacity=CAPACITY) as sites:
        for _ in range(2):
            await sites.start("s0")
            assert sites["s0"].cache.store.placed == {item for item, _ in names.values()} != set()
            await sites.stop("s0")
    assert not caplog.records
