"""Three live sites on thin links, against the clock's emulation of their own access logs.

python benchmarks/clock_live.py [--quick] [POLICY ...]

Each site has a network namespace, a link from the origin and a link to each peer, all shaped by
`tc tbf`. Users come over links that are not shaped, at Poisson times, and do not wait for each
other. It needs the right to make network namespaces.
"""

import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl
from harness import QUICK, figure

import edgeflock

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.fleet import fetch, hosts, ip
from support.hosts import why_not
from support.waiting import wait_until

SITES = ["s0", "s1", "s2"]
SECONDS, REQUESTS_A_SECOND, SLOT_SECONDS = 15 if QUICK else 180, 8, 10
ITEMS, MEDIAN_BYTES, CAPACITY = 300, 300_000, "10MB"
ORIGIN_BITS, PEER_BITS = 8_000_000, 16_000_000
PAYLOAD_SHARE = 1448 / 1514
"""Of the bytes that `tbf` counts. The rest are the headers of Ethernet, IP and TCP."""
_TC = shutil.which("tc") or "/usr/sbin/tc"


def shape(device, bits, inside=None):
    enter = ["nsenter", "--net", "--target", str(inside)] if inside else []
    bucket = f"qdisc add dev {device} root tbf rate {bits}bit burst 8k latency 100ms"
    subprocess.run([*enter, _TC, *bucket.split()], check=True)


def wire(fleet):
    """Shapes the origin's links, and adds those between sites and those of the users."""
    for number, name in enumerate(SITES):
        host = fleet.holders[name]
        shape(f"to{host}", ORIGIN_BITS)
        ip(f"link add name users{number} type veth peer name users netns {host}")
        ip(f"address add 10.79.{number}.1/24 dev users{number}; link set users{number} up")
        ip(f"address add 10.79.{number}.2/24 dev users; link set users up", host)
    for a, b in combinations(SITES, 2):
        ip(
            f"link add name to-{b} type veth peer name to-{a} netns {fleet.holders[b]}",
            fleet.holders[a],
        )
        for here, there in ((a, b), (b, a)):
            route = f"route add {fleet.address[there]} dev to-{there} src {fleet.address[here]}"
            ip(f"link set to-{there} up; {route}", fleet.holders[here])
            shape(f"to-{there}", PEER_BITS, fleet.holders[here])


def requests():
    """Each one's second, site and path. Popularity follows Zipf's law."""
    random, count = np.random.default_rng(0), SECONDS * REQUESTS_A_SECOND
    sizes = (MEDIAN_BYTES * random.lognormal(0, 0.6, ITEMS)).astype(int)
    taste = 1 / np.arange(1, ITEMS + 1) ** 0.9
    paths = [
        f"/{item}-{sizes[item]}" for item in random.choice(ITEMS, count, p=taste / taste.sum())
    ]
    seconds = np.sort(random.uniform(0, SECONDS, count))
    return zip(seconds - seconds[0], random.integers(len(SITES), size=count), paths, strict=True)


def response_seconds(site, path):
    began = time.monotonic()
    with closing(HTTPConnection(f"10.79.{site}.2", 8080, timeout=120)) as connection:
        status, _, body = fetch(connection, path)
    assert (status, len(body)) == (200, int(path.rpartition("-")[2]))
    return time.monotonic() - began


def live(folder, policy):
    """The response times as users saw them, and the origin's bytes."""
    keys = {"capacity": CAPACITY, "slot": f"{SLOT_SECONDS}s", "access_log": "../logs"}
    with hosts(folder, SITES, policy, **keys) as fleet, ThreadPoolExecutor(100) as users:
        fleet.origin.pause = 0
        wire(fleet)
        fleet.start(*SITES)
        wait_until(fleet.all_linked)
        wait_until(
            lambda: all(fleet.metrics(s).get('slots_total{outcome="planned"}') for s in SITES)
        )
        # The emulation's slots begin at the first request, and live ones at multiples of Unix time.
        start, asked = (time.time() // SLOT_SECONDS + 1) * SLOT_SECONDS + 0.1, []
        for second, site, path in requests():
            time.sleep(max(start + second - time.time(), 0))
            asked.append(users.submit(response_seconds, site, path))
        seconds = np.array([each.result() for each in asked])
        fleet.kill(*SITES, how=signal.SIGTERM)
        return seconds, sum(fleet.origin.sent)


def emulated(folder, policy):
    source, target = zip(*combinations(SITES, 2), strict=True)
    scenario = edgeflock.build(
        network={"sites": pl.DataFrame({"source": source, "target": target}), "capacity": CAPACITY},
        workload={"requests": str(folder / "logs/*.log"), "slot_length": f"{SLOT_SECONDS}s"},
        objective={"name": "traffic", "size_unit": "10MiB"},
        timing={
            "latency_time": "0ms",
            "origin_bandwidth": f"{ORIGIN_BITS * PAYLOAD_SHARE:.0f}b/s",
            "link_bandwidth": f"{PEER_BITS * PAYLOAD_SHARE:.0f}b/s",
        },
    )
    return edgeflock.run(scenario, policy, engine="inline").summary["policies"][policy]


def compare(policy):
    with tempfile.TemporaryDirectory() as name:
        seconds, origin_bytes = live(Path(name), policy)
        totals = emulated(Path(name), policy)
    p99 = np.quantile(seconds, 0.99, method="inverted_cdf")
    for what, measured, key, within in (
        ("mean response", seconds.mean(), "mean_response_seconds", 0.15),
        ("99th percentile", p99, "p99_response_seconds", 0.25),
        ("origin bytes", origin_bytes, "origin_bytes", None),
    ):
        figure(f"{policy}: {what}, live", measured)
        figure(f"{policy}: {what}, emulated", totals[key])
        figure(f"{policy}: {what}, relative error", abs(totals[key] / measured - 1), at_most=within)


if why := why_not():
    print(f"skipped: {why}")
    sys.exit(0)
for policy in [word for word in sys.argv[1:] if word != "--quick"] or [
    "lru:cooperate=true",
    "flock-cache",
]:
    compare(policy)
