"""What a site that stands alone costs: idle, at a restart, and for each miss and slot.

python benchmarks/fleet_costs.py [--quick] [idle] [cold] [emulation] [growth]

It needs the right to make network namespaces. Sites run `flock-cache`.
"""

import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
from harness import QUICK, figure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.fleet import fetch, hosts
from support.hosts import why_not
from support.replay import emulate, zipf_requests
from support.waiting import wait_until

MISSES = 400 if QUICK else 3000
SECONDS = 3 if QUICK else 30
_unused = count()


@contextmanager
def fleet_of(sites, **keys):
    names = [f"s{number}" for number in range(sites)]
    with tempfile.TemporaryDirectory() as folder, hosts(Path(folder), names, **keys) as fleet:
        fleet.start(*names)
        wait_until(fleet.all_linked)
        yield fleet


def processor_seconds(pids):
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)


def miss(fleet, names, misses):
    """New 4 KB items, one request at a time, to these sites in turn."""
    with ExitStack() as stack:
        sites = [stack.enter_context(closing(fleet.connect(name))) for name in names]
        for number in range(misses):
            assert fetch(sites[number % len(sites)], f"/{next(_unused)}-4000")[:2] == (
                200,
                "origin",
            )


def cost_of_misses(sites):
    """All sites' processor time for each miss, beyond idling. Under equal loads each pays that."""
    with fleet_of(sites, capacity="200kB", slot="1h") as fleet:
        miss(fleet, fleet.names, 50 * sites)
        pids, costs = fleet.pids.values(), []
        before = processor_seconds(pids)
        time.sleep(SECONDS / 3)
        idle = (processor_seconds(pids) - before) / (SECONDS / 3)
        for names in (fleet.names[:1], fleet.names):
            before, began = processor_seconds(pids), time.monotonic()
            miss(fleet, names, MISSES)
            spent = processor_seconds(pids) - before - idle * (time.monotonic() - began)
            costs.append(spent / MISSES)
        return costs


def cost_of_slots(sites):
    with fleet_of(sites, capacity="200kB", slot="500ms") as fleet:
        miss(fleet, fleet.names, 20 * sites)
        time.sleep(1)

        def so_far():
            slots = (fleet.metrics(n)['slots_total{outcome="planned"}'] for n in fleet.names)
            return sum(slots), processor_seconds(fleet.pids.values())

        first, before = so_far()
        time.sleep(SECONDS / 2)
        after = processor_seconds(fleet.pids.values())
        return (after - before) / (so_far()[0] - first)


def idle_and_restart():
    """With the command itself, the default settings, and two peers."""
    with fleet_of(3) as fleet:
        miss(fleet, ["s0"], MISSES)
        fleet.get("s0", "/kept-4000")
        fleet.kill("s0", how=signal.SIGTERM)
        enter = ["nsenter", "--net", "--target", str(fleet.holders["s0"])]
        command = [*enter, sys.executable, "-m", "edgeflock", "site", fleet.write("s0")]

        def serves():
            with suppress(OSError):
                return fleet.get("s0", "/kept-4000")[1] == "local"

        began = time.monotonic()
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as site:
            try:
                wait_until(serves)
                figure(
                    "warm restart: seconds to the first hit", time.monotonic() - began, at_most=5
                )
                figure("warm restart: processor seconds", processor_seconds([site.pid]))
                wait_until(lambda: fleet.metrics("s0")['slots_total{outcome="planned"}'] >= 1)
                before = processor_seconds([site.pid])
                time.sleep(2 * SECONDS)
                share = (processor_seconds([site.pid]) - before) / (2 * SECONDS)
                figure("idle: percent of a core", 100 * share, at_most=1)
                figure(
                    "idle: MB resident",
                    psutil.Process(site.pid).memory_info().rss / 1e6,
                    at_most=250,
                )
            finally:
                site.terminate()


def cold_item():
    size = 20_000_000 if QUICK else 200 << 20
    with fleet_of(3) as fleet, ThreadPoolExecutor(3) as users:
        fleet.origin.pause = 0
        got = users.map(lambda name: len(fleet.get(name, f"/film-{size}")[2]), fleet.names)
        assert list(got) == [size] * 3
        copies = sum(fleet.origin.sent) / size
        figure("one large cold item at three sites: copies from the origin", copies, at_most=1.1)


def against_emulation(policy):
    """The whole replay is one slot, so that only the directory's delay sets the two apart."""
    sizes, requests = zipf_requests(MISSES, 300)
    with fleet_of(3, policy=policy, capacity="400kB", slot="100y", access_log="../logs") as fleet:
        with ExitStack() as stack:
            sites = [stack.enter_context(closing(fleet.connect(name))) for name in fleet.names]
            for site, path in requests:
                fetch(sites[site], f"{path}-{sizes[path]}")
        fleet.kill(*fleet.names, how=signal.SIGTERM)
        emulated = emulate(fleet.folder, "logs", policy, "400kB", "1000h")["origin_bytes"]
        figure(
            f"{policy}: live origin bytes / emulated",
            sum(fleet.origin.sent) / emulated,
            at_most=1.03,
        )


def growth():
    few, many = ([*cost_of_misses(sites), cost_of_slots(sites)] for sites in (3, 16))
    for what, small, large in zip(
        ("miss at a busy site", "miss, spread over all sites", "slot"), few, many, strict=True
    ):
        figure(f"{what}: processor ms among 3 sites", 1000 * small)
        figure(f"{what}: among 16 sites / among 3", large / small)


PARTS = {
    "idle": idle_and_restart,
    "cold": cold_item,
    "emulation": lambda: list(map(against_emulation, ("flock-cache", "lru:cooperate=true"))),
    "growth": growth,
}
if why := why_not():
    print(f"skipped: {why}")
    sys.exit(0)
for name, part in PARTS.items():
    if name in sys.argv or not PARTS.keys() & sys.argv:
        part()
