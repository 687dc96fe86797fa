"""Whole runs on Ray: sites packed into actors against an actor each, and 300 sites against 3,000.

Each run is `edgeflock run` in a process of its own, timed from start to exit. Its memory is the
peak of the proportional set sizes, summed over every process that it starts (Linux only).
Name `packing`, `growth` or `length` to run that part alone. The run with 125 actors takes 15
minutes and 16 GB. `--quick` takes a few sites, and sets no targets.
"""

import json
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from harness import QUICK, figure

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


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    totals: dict
    placements: bytes


def scenario(sites, items, slots):
    return SCENARIO.format(
        sites=sites,
        side=round(300 * sites**0.5),
        users=10 * sites,
        items=items,
        slots=slots,
        requests=sites * 1_000_000 // 3000,
        districts=max(sites // 75, 1),
    )


def memory(process):
    total = 0
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                total += member.memory_full_info().pss
    return total


def run(text, *options):
    with tempfile.TemporaryDirectory() as name:
        file, out, log = (Path(name, part) for part in ("scale.toml", "run", "log"))
        file.write_text(text)
        command = [sys.executable, "-m", "edgeflock", "run", file, "--out", out, *options]
        began, peak = time.perf_counter(), 0
        with log.open("w") as output, psutil.Popen(command, stdout=output, stderr=output) as child:
            while child.poll() is None:
                looked = time.thread_time()
                peak = max(peak, memory(child))
                # Looking must not take more than a twentieth of a core from the run.
                with suppress(psutil.TimeoutExpired):
                    child.wait(max(0.2, 20 * (time.thread_time() - looked)))
        seconds = time.perf_counter() - began
        if child.returncode:
            sys.exit(log.read_text())
        totals = json.loads((out / "summary.json").read_text())["policies"]
        return Run(seconds, peak / 1e9, totals, (out / "placements.csv").read_bytes())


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
    sizes, slots = ((17, 34), 2) if QUICK else ((300, 3000), 5)
    runs, messages = [], []
    for sites in sizes:
        runs.append(done := run(scenario(sites, 10_000, slots)))
        flock = done.totals["flock"]
        messages.append(flock["messages"] / sites / slots)
        figure(f"{sites} sites, {slots} slots, seconds", done.seconds)
        figure(f"{sites} sites, gigabytes", done.gigabytes, at_most=4)
        figure(f"{sites} sites, flock's messages a site and slot", messages[-1])
        kilobytes = flock["message_bytes"] / sites / slots / 1e3
        figure(f"{sites} sites, flock's kilobytes a site and slot", kilobytes)
        ratio = flock["revenue"] / done.totals["ol-medc"]["revenue"]
        figure(f"{sites} sites, flock's revenue over ol-medc's", ratio)
    small, large = runs
    figure("growth of time", large.seconds / small.seconds, at_most=15)
    figure("growth of memory", large.gigabytes / small.gigabytes, at_most=12)
    figure("growth of flock's messages a site", messages[1] / messages[0], at_most=1.2)


def length():
    sites, slots = (17, 3) if QUICK else (3000, 20)
    done = run(scenario(sites, 10_000, slots))
    figure(f"{sites} sites, {slots} slots, seconds", done.seconds)
    figure(f"{sites} sites, {slots} slots, gigabytes", done.gigabytes, at_most=4)


if __name__ == "__main__":
    if not QUICK:
        run(scenario(4, 100, 3), "--engine", "inline")  # Compiles the kernels.
    parts = packing, growth, length
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
