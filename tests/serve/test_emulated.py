"""Three live sites draw from the origin what the emulation of their access logs says they will.

The sites are actors in this process, on real sockets. `test_operating.py` has them on Ray.
"""

import asyncio

import pytest

from support.live import live_sites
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


async def ask(sites, requests):
    user = User(sites.urls)
    await asyncio.to_thread(replay, user, requests, SIZES)
    user.close()


@pytest.mark.parametrize(
    ("policy", "tolerance"),
    [("lru", 0), ("lru:cooperate=true", 0), ("lru:route=hash", 0), ("flock-cache", 0.03)],
)
async def test_origin_bytes_match_the_emulation(tmp_path, www, policy, tolerance):
    with nginx(tmp_path / "nginx", www) as port:
        async with live_sites(tmp_path, f"http://127.0.0.1:{port}", policy, 400_000, 0.5) as sites:
            await ask(sites, REQUESTS)
    live = origin_bytes(tmp_path / "nginx" / "access.log")
    totals = await asyncio.to_thread(emulate, tmp_path, "logs", policy, "400kB", "500ms")
    assert totals["requests"] == len(REQUESTS)
    assert live == pytest.approx(totals["origin_bytes"], rel=tolerance)


async def test_a_restart_changes_nothing_that_the_policy_does(tmp_path, www):
    """The counts of second-hit and LFU, and the front store, exist only in the policy's state."""
    policy = "lfu:admit=second-hit,route=hash,front=0.3"
    with nginx(tmp_path / "nginx", www) as port:
        for part in (REQUESTS[:250], REQUESTS[250:500]):
            async with live_sites(
                tmp_path, f"http://127.0.0.1:{port}", policy, 200_000, 60
            ) as sites:
                await ask(sites, part)
    totals = await asyncio.to_thread(emulate, tmp_path, "logs", policy, "200kB", "1h")
    assert origin_bytes(tmp_path / "nginx" / "access.log") == totals["origin_bytes"]
