"""Whole runs: `city`, 3,000 sites, the CRAN trace and a dense city, and growth.

Except in `dense`, each run is `edgeflock run` in a process of its own, timed from start to exit.
Its memory is the peak of the proportional set sizes, summed over all its processes (Linux only).
Name `city`, `thousands`, `growth`, `dense` or `cran` to run those parts alone. `packing` and
`length` run only when named. `--quick` takes a few sites, and judges no figure.
"""

import json
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
from harness import QUICK, SCENARIOS, data, figure, seconds

import edgeflock

# A site to every 300 m square, so that about three cover each user.
SCENARIO = """
[network]
sites = {sites}
area = [{side}, {side}]
radius = [250, 330]
capacity = [35, 45]
links = "near"
neighbours = 3
users = {users}
covered_only = true

[workload]
items = {items}
size = [1, 8]
slots = {slots}
requests = {requests}
zipf = 0.8
districts = {districts}
local = 0.5
drift = 0.03

[run]
seed = 0
policies = ["flock", "ol-medc"]
"""

CITY = """
extends = "city"

[run]
policies = ["flock", "planner", "ol-medc", "dca", "lru:cooperate=true", "lru", "none"]
"""

CRAN = """
[network]
sites = {sites}
users = {users}
capacity = 41443597

[workload]
requests = {requests}
slot_length = "1h"
slots = {slots}

[objective]
latency_limit = 8

[run]
authenticate = false
policies = ["flock"]
"""

OWN = ("flock", "planner")
"""These may decide better than the release did."""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    totals: dict
    placements: bytes


def scenario(sites, items, slots, requests=None):
    return SCENARIO.format(
        sites=sites,
        side=round(300 * sites**0.5),
        users=10 * sites,
        items=items,
        slots=slots,
        requests=requests or sites * 1_000_000 // 3000,
        districts=max(sites // 75, 1),
    )


def memory(process):
    total = 0
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                total += member.memory_full_info().pss
    return total


@cache
def run(text, *options, repeat=0):
    """Parts that need the same run share it. Each `repeat` is a run of its own."""
    with tempfile.TemporaryDirectory() as name:
        file, out, log = (Path(name, part) for part in ("scale.toml", "run", "log"))
        file.write_text(text)
        command = [sys.executable, "-P", "-m", "edgeflock", "run", file, "--out", out, *options]
        began, peak = time.perf_counter(), 0
        with (
            log.open("w") as output,
            # Ray's workers import from the working folder, which must not be this checkout.
            psutil.Popen(command, stdout=output, stderr=output, cwd=name) as child,
        ):
            while child.poll() is None:
                looked = time.thread_time()
                peak = max(peak, memory(child))
                # Looking must not take more than a twentieth of a core from the run.
                with suppress(psutil.TimeoutExpired):
                    child.wait(max(0.2, 20 * (time.thread_time() - looked)))
        took = time.perf_counter() - began
        if child.returncode:
            sys.exit(log.read_text())
        totals = json.loads((out / "summary.json").read_text())["policies"]
        return Run(took, peak / 1e9, totals, (out / "placements.csv").read_bytes())


def compile_kernels(text, *options):
    """One small run, so that no timed run waits for the compiler."""
    if not QUICK:
        run(text, "--engine", "inline", *options)


def timed(name, text, *options, repeats=1):
    """Prints the time and memory of the shortest of `repeats` runs."""
    runs = [run(text, *options, repeat=n) for n in range(1 if QUICK else repeats)]
    shortest = min(runs, key=lambda done: done.seconds)
    figure(f"{name}, seconds", shortest.seconds)
    figure(f"{name}, gigabytes", shortest.gigabytes)


def city():
    compile_kernels(CITY)
    timed("city", scenario(2, 100, 2) if QUICK else CITY, repeats=2)


def thousands():
    sites, slots, requests = (17, 2, 5000) if QUICK else (3000, 5, 1_000_000)
    compile_kernels(scenario(4, 100, 3))
    timed(f"{sites} sites", scenario(sites, 10_000, slots, requests))


def cran():
    files = {
        "sites": data("topology-zoo") / "Geant2012.graphml",
        "users": SCENARIOS / "cran-users.csv",
        "requests": data("cran") / "cran-2014-05.parquet",
    }
    paths = {key: json.dumps(str(file.resolve())) for key, file in files.items()}
    compile_kernels(CRAN.format(**paths, slots=3))
    text, inline = CRAN.format(**paths, slots=2 if QUICK else 168), ("--engine", "inline")
    timed("CRAN", text, *inline)
    prices = "name=traffic", "size_unit=1", "cloud_cost=1", "link_cost=0.125"
    timed("CRAN under traffic", text, *inline, *(f"--set=objective.{price}" for price in prices))


def dense():
    """Cells that reach 1,500 m, against cells of which three cover a user. It runs in this process.

    Demand is observed, so that the one slot has work, and no handshakes pad either time.
    """
    sites, side = (20, 1000) if QUICK else (2000, 10_000)

    def load_and_play(name, **cover):
        began = time.perf_counter()
        built = edgeflock.build(
            network={"sites": sites, "area": [side, side], "capacity": [35, 45]}
            | {"users": 25 * sites, **cover},
            workload={"items": 1000, "size": [1, 8], "slots": 1},
            run={"demand": "observed", "authenticate": False, "policies": ["flock", "ol-medc"]},
        )
        figure(f"{name}, loading, seconds", time.perf_counter() - began)
        took = seconds(lambda: edgeflock.run(built, engine="inline"), repeats=2)
        figure(f"{name}, a slot, seconds", took)
        return took

    sparse = load_and_play("radius 220 m", radius=220)
    nearest = load_and_play("radius 1,500 m, nearest_sites = 3", radius=1500, nearest_sites=3)
    figure("  over radius 220 m", nearest / sparse, at_most=10)


def packing():
    sites, slots = (4, 2) if QUICK else (125, 20)
    text = scenario(sites, 1000, slots)
    packed = run(text, *(["--actors", "1"] if QUICK else []))
    apart = run(text, "--actors", str(sites))
    if packed.placements != apart.placements:
        sys.exit("packing changed the placements")
    figure(f"{sites} sites packed, seconds", packed.seconds)
    figure(f"{sites} sites with an actor each, seconds", apart.seconds)
    ratio = apart.seconds / packed.seconds
    figure("an actor each over packed, with the same placements", ratio, at_least=10)


def growth():
    """Ten times the sites and users, with the same number of requests."""
    sizes, slots, requests = ((17, 34), 2, 5000) if QUICK else ((3000, 30_000), 5, 1_000_000)
    runs, messages = [], []
    compile_kernels(scenario(4, 100, 3))
    for sites in sizes:
        runs.append(done := run(scenario(sites, 10_000, slots, requests), repeat=0))
        flock = done.totals["flock"]
        messages.append(flock["messages"] / sites / slots)
        figure(f"{sites} sites, {slots} slots, seconds", done.seconds)
        figure(f"{sites} sites, gigabytes", done.gigabytes, at_most=12)
        figure(f"{sites} sites, flock's messages a site and slot", messages[-1])
        kilobytes = flock["message_bytes"] / sites / slots / 1e3
        figure(f"{sites} sites, flock's kilobytes a site and slot", kilobytes)
        # Either may be negative, so their ratio would say nothing.
        figure(f"{sites} sites, ol-medc's revenue", theirs := done.totals["ol-medc"]["revenue"])
        figure(f"{sites} sites, flock's revenue", flock["revenue"], at_least=theirs)
    small, large = runs
    figure("growth of time", large.seconds / small.seconds, at_most=12)
    figure("growth of memory", large.gigabytes / small.gigabytes)
    figure("growth of flock's messages a site", messages[1] / messages[0], at_most=1.2)


def length():
    sites, slots = (17, 3) if QUICK else (3000, 20)
    done = run(scenario(sites, 10_000, slots))
    figure(f"{sites} sites, {slots} slots, seconds", done.seconds)
    figure(f"{sites} sites, {slots} slots, gigabytes", done.gigabytes, at_most=4)


if __name__ == "__main__":
    usual, long = (city, thousands, growth, dense, cran), (packing, length)
    for part in [part for part in usual + long if part.__name__ in sys.argv] or usual:
        part()
