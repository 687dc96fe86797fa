"""Processor time for a request: three `flock-cache` sites beside three of nginx's `proxy_cache`.

python benchmarks/misses.py [--quick]

All caches are full, and all bodies have 4 KB. Users come over plain HTTP, on 8 connections to each
cache. nginx keeps its connections to the origin, logs nothing, and has one worker. The time is user
and system time of all the caches' processes, with planning, peers and nginx's cache manager. The
two take turns, so that both meet the same machine.
"""

import itertools
import os
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import psutil
from harness import QUICK, figure
from site_load import BODY, NGINX, ask, nginx, origin, processor_seconds, sites
from uvloop import run

HELD = 500 if QUICK else 16_000
"""The items that fit in each cache: twice what a site keeps in memory."""
REQUESTS, TURNS = (3000, 1) if QUICK else (30_000, 3)
CATALOGUE, EXPONENT = 30 * HELD, 0.9
BLOCK = 4096


class Rival:
    """One nginx. Its files have a header, and so take two blocks each."""

    def __init__(self, stack, folder, upstream):
        self.cache = folder / "cache"
        http = f"""
            upstream origin {{ server {upstream.removeprefix("http://")}; keepalive 64;
                keepalive_requests 100000000; }}
            proxy_cache_path {self.cache} levels=2 keys_zone=items:64m inactive=1d use_temp_path=off
                max_size={2 * BLOCK * HELD} manager_files=100000 manager_threshold=10s;"""
        server = """access_log off; location / {
            proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache items; add_header X-Cache $upstream_cache_status; }"""
        self.port = stack.enter_context(nginx(folder, folder, server=server, http=http))
        self.process = psutil.Process(int((folder / "nginx.pid").read_text()))

    def full(self):
        """Whether its manager has yet to delete what is over the limit, as it does every 10 s."""
        return sum(len(files) for _, _, files in os.walk(self.cache)) > 1.01 * HELD


def spent(caches, paths):
    """The processor seconds that these requests take, and where the replies came from."""
    processes = [each.process for each in caches]
    before = processor_seconds(processes)
    sources = run(ask([each.port for each in caches], paths))
    # Work that was put off counts too.
    time.sleep(1.2)
    while not QUICK and any(isinstance(each, Rival) and each.full() for each in caches):
        time.sleep(1)
    return processor_seconds(processes) - before, sources


def compare(name, ours, theirs, paths, at_most=None):
    seconds, sources = Counter(), {"edgeflock": Counter(), "nginx": Counter()}
    for _ in range(TURNS):
        asked = list(itertools.islice(paths, REQUESTS))
        for label, caches in (("edgeflock", ours), ("nginx", theirs)):
            taken, counts = spent(caches, asked)
            seconds[label] += taken
            sources[label] += counts
    for label, counts in sources.items():
        shares = ", ".join(f"{n / counts.total():.0%} {of}" for of, n in sorted(counts.items()))
        figure(f"{name}: µs, {label} ({shares})", 1e6 * seconds[label] / counts.total())
    figure(f"{name}: edgeflock / nginx", seconds["edgeflock"] / seconds["nginx"], at_most=at_most)


def zipf_paths():
    draw, ranks = random.Random(0), range(1, CATALOGUE + 1)
    weights = list(itertools.accumulate(rank**-EXPONENT for rank in ranks))
    while True:
        yield from (b"/zipf/%d" % n for n in draw.choices(ranks, cum_weights=weights, k=1000))


def main():
    if not NGINX:
        print("skipped: it needs nginx.")
        return
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        upstream = stack.enter_context(origin(folder := Path(name)))
        ours = stack.enter_context(sites(folder, 3, origin=upstream, capacity=HELD * len(BODY)))
        theirs = [Rival(stack, folder / f"nginx{number}", upstream) for number in range(3)]
        new, zipf = (b"/new/%d" % number for number in itertools.count()), zipf_paths()
        filling = list(itertools.islice(new, 4 * HELD))
        for caches in ours, theirs:
            spent(caches, filling)
        figure("items in the emptiest site", min(s.metrics()["stored_items"] for s in ours))
        compare("a miss", ours, theirs, new, at_most=6)
        warming = list(itertools.islice(zipf, 10 * HELD))
        for caches in ours, theirs:
            spent(caches, warming)
        compare("a Zipf mix", ours, theirs, zipf, at_most=5)
        compare("a hit", ours, theirs, itertools.repeat(b"/zipf/1"))


if __name__ == "__main__":
    main()
