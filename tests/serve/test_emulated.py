"""Three live sites draw from the origin what the emulation of their access logs says they will.

The sites are actors in this process, on real sockets. `test_operating.py` has them on Ray.
"""

import asyncio
from contextlib import closing

import pytest

from edgeflock.scenario.keys.units import seconds
from support.live import live_sites
from support.places import TOP
from support.proxies import noise
from support.replay import User, emulate, origin_bytes, replay, zipf_requests
from support.serving import NGINX, nginx

pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")
SIZES, REQUESTS = zipf_requests(2000, 300)


@pytest.fixture(scope="module")
def www(tmp_path_factory):
    root = tmp_path_factory.mktemp("www")
    for path, size in SIZES.items():
        (root / path[1:]).write_bytes(noise(size))
    return root


async def live_and_emulated(folder, www, policy, parts, slot="500ms"):
    """The origin's bytes by its own log and by the emulation. Sites restart after each part."""
    with nginx(folder / "nginx", www) as port:
        for part in parts:
            origin = f"http://127.0.0.1:{port}"
            async with live_sites(folder, origin, policy, 400_000, seconds(slot)) as sites:
                with closing(User(sites.urls)) as user:
                    await asyncio.to_thread(replay, user, part, SIZES)
    totals = await asyncio.to_thread(emulate, folder, "logs", sites.emulated_as, "400kB", slot)
    assert totals["requests"] == sum(map(len, parts))
    return origin_bytes(folder / "nginx" / "access.log"), totals["origin_bytes"]


@pytest.mark.parametrize(
    ("policy", "requests", "tolerance"),
    [
        ("lru", 2000, 0),
        ("lru:cooperate=true", 2000, 0),
        ("lru:route=hash", 2000, 0),
        ("flock-cache", 2000, 0.03),
        ("lru:route=shield", 400, 0),
        ("central-cache", 1000, 0.05),
        ("none", 400, 0),
    ],
)
async def test_origin_bytes_match_the_emulation(tmp_path, www, policy, requests, tolerance):
    live, emulated = await live_and_emulated(tmp_path, www, policy, [REQUESTS[:requests]])
    assert live == pytest.approx(emulated, rel=tolerance)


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
    live, emulated = await live_and_emulated(tmp_path, www, policy, parts, "1000h")
    assert live == emulated
