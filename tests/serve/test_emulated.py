"""Three live sites draw from the origin what the emulation of their access logs says they will.

The sites stand alone, in this process, on real sockets. `test_operating.py` has them on Ray.

The test says when each slot begins. By the wall clock the slots would end at other requests on
every run, and that alone moves `flock-cache`'s bytes over 2,000 requests by a few percent. And each
request waits until the sites have heard of each other's copies, as emulated ones have at once.
"""

import asyncio
import json
from contextlib import closing

import pytest

from edgeflock.serve.fleet import directory
from edgeflock.serve.planner import needs_coordinator
from edgeflock.serve.policy_config import emulated_as
from support.live import PATIENT, live_sites
from support.places import TOP
from support.proxies import noise, until
from support.replay import User, emulate, origin_bytes, replay, zipf_requests
from support.serving import NGINX, nginx

pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")
SIZES, REQUESTS = zipf_requests(2000, 300)
IN_A_SLOT = 100
NAMES = "s0", "s1", "s2"


@pytest.fixture(autouse=True)
def unbatched(monkeypatch):
    """Each request would wait for a batch of news."""
    monkeypatch.setattr(directory, "SECONDS_A_PEER", 0)
    monkeypatch.setattr(directory, "LEAST_SECONDS", 0)


@pytest.fixture(scope="module")
def www(tmp_path_factory):
    root = tmp_path_factory.mktemp("www")
    for path, size in SIZES.items():
        (root / path[1:]).write_bytes(noise(size))
    return root


def restamp(logs, target):
    """Copies the access logs, with times that put `IN_A_SLOT` requests in each second."""
    lines = [line for log in logs.iterdir() for line in log.read_text().splitlines()]
    rows = sorted(map(json.loads, lines), key=lambda row: row["time"] - row["duration"])
    first = int(rows[0]["time"])
    stamped = (
        row | {"time": first + number / IN_A_SLOT, "duration": 0} for number, row in enumerate(rows)
    )
    target.mkdir()
    (target / "all.log").write_text("".join(f"{json.dumps(row)}\n" for row in stamped))


async def live_and_emulated(folder, www, policy, parts):
    """The origin's bytes by its own log and by the emulation. Sites restart after each part."""
    with nginx(folder / "nginx", www) as port:
        for part in parts:
            keys = {"policy": policy, "capacity": 400_000, "access_log": "logs"}
            async with live_sites(folder, f"http://127.0.0.1:{port}", **keys) as sites:
                await sites.start(*NAMES)
                if needs_coordinator(sites["s0"].config.planning):
                    await sites.start("coordinator", coordinator=True)
                emulated = emulated_as(sites["s0"].config.planning, sites["s0"].config.settings)
                with closing(User(map(sites.url, NAMES))) as user:
                    for number, request in enumerate(part):
                        if not number % IN_A_SLOT:
                            await sites.play_slot()
                        await until(sites.all_informed, PATIENT, pause=0)
                        await asyncio.to_thread(replay, user, [request], SIZES)
    restamp(folder / "logs", folder / "restamped")
    totals = await asyncio.to_thread(emulate, folder, "restamped", emulated, "400kB", "1s")
    assert totals["requests"] == sum(map(len, parts))
    return origin_bytes(folder / "nginx" / "access.log"), totals["origin_bytes"]


@pytest.mark.parametrize(
    ("policy", "requests"),
    [
        ("lru:route=hash", 1000),
        ("flock-cache", 2000),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                ("lru", 1000),
                ("lru:cooperate=true", 2000),
                ("lru:route=shield", 400),
                ("central-cache", 1000),
                ("none", 400),
            )
        ),
    ],
)
async def test_origin_bytes_equal_the_emulations(tmp_path, www, policy, requests):
    live, emulated = await live_and_emulated(tmp_path, www, policy, [REQUESTS[:requests]])
    assert live == emulated


@pytest.mark.parametrize(
    "policy",
    [
        "lfu:admit=second-hit,route=hash,front=0.3",
        "flock-cache",
        f"{TOP}/examples/my_cache.py:MyCache",
    ],
    ids=["lfu", "flock-cache", "own"],
)
async def test_a_restart_changes_nothing_that_the_policy_does(tmp_path, www, policy):
    """Each of these goes by counts of requests, which exist only in the policy's state."""
    parts = REQUESTS[:300], REQUESTS[300:500]
    live, emulated = await live_and_emulated(tmp_path, www, policy, parts)
    assert live == emulated
