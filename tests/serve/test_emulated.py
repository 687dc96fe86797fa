"""Three live sites draw from the origin what the emulation of their access logs says they will.

The sites stand alone, in this process, on real sockets. `test_operating.py` has them on Ray.

The test says when each slot begins. By the wall clock the slots would end at other requests on
every run, and that alone moves `flock-cache`'s bytes over 2,000 requests by a few percent.
"""

import asyncio
import json
from contextlib import closing

import pytest

from edgeflock.serve.fleet import directory
from edgeflock.serve.planner import needs_coordinator
from edgeflock.serve.policy_config import emulated_as
from edgeflock.study.registry import policy_from
from support.live import live_sites
from support.places import TOP
from support.proxies import noise
from support.replay import User, emulate, origin_bytes, replay, zipf_requests
from support.serving import NGINX, nginx

pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")
SIZES, REQUESTS = zipf_requests(2000, 300)
IN_A_SLOT = 100
NAMES = "s0", "s1", "s2"


@pytest.fixture(autouse=True)
def unbatched(monkeypatch):
    """How many requests fall within a batch's delay would depend on the machine's speed."""
    monkeypatch.setattr(directory, "SECONDS_A_PEER", 0)


@pytest.fixture(scope="module")
def www(tmp_path_factory):
    root = tmp_path_factory.mktemp("www")
    for path, size in SIZES.items():
        (root / path[1:]).write_bytes(noise(size))
    return root


def as_emulated(policy, emulated):
    """A site that looks for a peer's copy may ask just before it hears of one."""
    return (
        pytest.approx(emulated, rel=0.03)
        if getattr(policy_from(policy), "cooperate", 0)
        else emulated
    )


def restamp(logs, target, in_a_slot):
    """Copies the access logs, with times that put `in_a_slot` requests in each second."""
    lines = [line for log in logs.iterdir() for line in log.read_text().splitlines()]
    rows = sorted(map(json.loads, lines), key=lambda row: row["time"] - row["duration"])
    first = int(rows[0]["time"])
    stamped = (
        row | {"time": first + number / in_a_slot, "duration": 0} for number, row in enumerate(rows)
    )
    target.mkdir()
    (target / "all.log").write_text("".join(f"{json.dumps(row)}\n" for row in stamped))


async def live_and_emulated(folder, www, policy, parts, in_a_slot=None):
    """The origin's bytes by its own log and by the emulation. Sites restart after each part.

    Without `in_a_slot` no slot begins, and the access logs are emulated as they are.
    """
    with nginx(folder / "nginx", www) as port:
        for part in parts:
            origin, step = f"http://127.0.0.1:{port}", in_a_slot or len(part)
            keys = {"policy": policy, "capacity": 400_000, "access_log": "logs"}
            async with live_sites(folder, origin, **keys) as sites:
                await sites.start(*NAMES)
                if needs_coordinator(sites["s0"].config.planning):
                    await sites.start("coordinator", coordinator=True)
                emulated = emulated_as(sites["s0"].config.planning, sites["s0"].config.settings)
                with closing(User(map(sites.url, NAMES))) as user:
                    for first in range(0, len(part), step):
                        if in_a_slot:
                            await sites.play_slot()
                        await asyncio.to_thread(replay, user, part[first : first + step], SIZES)
    logs, slot = "logs", "1000h"
    if in_a_slot:
        logs, slot = "restamped", "1s"
        restamp(folder / "logs", folder / logs, in_a_slot)
    totals = await asyncio.to_thread(emulate, folder, logs, emulated, "400kB", slot)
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
    parts = [REQUESTS[:requests]]
    live, emulated = await live_and_emulated(tmp_path, www, policy, parts, IN_A_SLOT)
    assert live == as_emulated(policy, emulated)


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
    assert live == as_emulated(policy, emulated)
