"""LRU at 40 sites, through the inline engine and the referee, beside one libcachesim cache."""

import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

import libcachesim
import numpy as np
from baselines import play_slots
from harness import QUICK, figure, seconds

from edgeflock.agents.policies.caches.lru import Lru
from edgeflock.agents.policies.flock_cache import FlockCache
from edgeflock.runtime.plan import Plan
from edgeflock.scenario import load

REQUESTS, ITEMS = (100_000, 5_000) if QUICK else (5_000_000, 100_000)
SITES, SLOTS = 40, 24
RUN_AND_PRINT_PEAK = """
import atexit, re, runpy
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
atexit.register(lambda: print(peak()))
runpy.run_module("edgeflock", run_name="__main__")
"""
ORACLE_GENERAL = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


class Drawn:
    """A workload that is generated before the clock starts."""

    def __init__(self, workload):
        self.slots = workload.slots
        self.drawn = [workload.requests(slot) for slot in range(self.slots)]

    def requests(self, slot):
        return self.drawn[slot]


def replay(world, workload, policy):
    deque(play_slots(Plan(world, {"cache": policy}, authenticate=False), workload), 0)


def libcachesim_rate(world, workload):
    """Its best rate over a few sizes of hash table, on the same requests and a site's capacity."""
    item = np.concatenate([np.repeat(slot.item, slot.count) for slot in workload.drawn])
    records = np.zeros(len(item), ORACLE_GENERAL)
    records["id"], records["size"] = item + 1, world.items.size[item]
    capacity = int(world.network.capacity[0])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.oracleGeneral.bin")
        records.tofile(path)

        def run(hashpower):
            reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
            libcachesim.LRU(capacity, hashpower=hashpower).process_trace(reader)

        return len(item) / min(seconds(lambda p=power: run(p), 2) for power in (16, 20, 24))


def scenario(requests):
    settings = {
        "network": f"sites={SITES} capacity='5%' users=4000 area=[3000,2000]",
        "workload": f"items={ITEMS} size=[1,100] slots={SLOTS} requests={-(-requests // SLOTS)}",
    }
    city = load(
        "city", [f"{table}.{s}" for table, listed in settings.items() for s in listed.split()]
    )
    return city.world, Drawn(city.workload)


def peak_megabytes(slots, *flags):
    """Of `edgeflock run`, with the same number of requests in each slot."""
    settings = [f"workload.slots={slots}", f"workload.requests={REQUESTS // 100}"]
    command = [sys.executable, "-c", RUN_AND_PRINT_PEAK, "run", "city", "--policy", "lru", *flags]
    command += [word for setting in settings for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as out:
        command += ["--engine", "inline", "--out", out]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    return int(done.stdout.split()[-1]) / 1000


def rates():
    world, workload = scenario(REQUESTS)
    requests = sum(slot.count.sum() for slot in workload.drawn)
    figure("requests", requests)
    figure("rows that hold them", sum(map(len, workload.drawn)))
    theirs = libcachesim_rate(world, workload)
    figure("libcachesim, one cache: requests a second", theirs)
    lone = seconds(lambda: replay(world, workload, Lru()))
    figure(f"lru at {SITES} sites, with the referee: requests a second", requests / lone)
    figure("  as a share of libcachesim's rate", requests / lone / theirs, at_least=0.5)
    ours = requests / seconds(lambda: replay(world, workload, Lru(cooperate=True)))
    figure("lru:cooperate=true, as a share of libcachesim's rate", ours / theirs, at_least=0.2)
    learning = requests / seconds(lambda: replay(world, workload, FlockCache()), 2)
    figure("flock-cache, as a share of cooperative lru's rate", learning / ours, at_least=0.2)

    world, workload = scenario(10 * REQUESTS)
    longer = seconds(lambda: replay(world, workload, Lru()), 2)
    figure("time for ten times the requests", longer / lone, at_most=12)


def events():
    for slots in (20, 200):
        added = peak_megabytes(slots, "--events") - peak_megabytes(slots)
        figure(f"megabytes that --events adds to {slots * REQUESTS // 100:,} requests", added)


if __name__ == "__main__":
    rates()
    events()
