"""Two million distinct URLs through one `flock-cache` site: its memory, its saves, and its hits.

python benchmarks/distinct_urls.py [--quick]

The site has its defaults, and room for 16,384 bodies of 4 KB. Eight connections ask for new URLs as
fast as they are answered. Another process asks for one stored item 200 times a second, whether or
not its last request has been answered. Each hit is timed from when it was due.
"""

import asyncio
import itertools
import multiprocessing
import statistics
import tempfile
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness import QUICK, figure
from site_load import BODY, NGINX, Connection, ask, origin, sites, source_of
from uvloop import run

from edgeflock.serve.request_policy import SAVE_SECONDS

URLS, STRETCHES = 10_000 if QUICK else 2_000_000, 20
HELD = 1 << 10 if QUICK else 1 << 14
HITS_A_SECOND = 200
TABLE = 128 << 20
BUDGET = (250 << 20) + (32 << 20) + 2 * TABLE + 4000 * HELD + 250_000 * 300
"""As docs/state.md adds it up: the program, bodies, the table and its copy, items, and names."""


def timed_hits(port, stop):
    """The milliseconds that each took, until the file `stop` exists."""
    idle, waits = deque(), []

    async def hit(due):
        # Each takes its turn, since the site closes those that stay unused.
        connection = idle.popleft() if idle else await Connection.to(port)
        if source_of(await connection.get(b"/hot")) != "local":
            raise SystemExit("the item that is asked for most was not kept")
        waits.append(1000 * (time.monotonic() - due))
        idle.append(connection)

    async def all_hits():
        async with asyncio.TaskGroup() as hits:
            for due in itertools.count(time.monotonic(), 1 / HITS_A_SECOND):
                if stop.exists():
                    break
                await asyncio.sleep(due - time.monotonic())
                hits.create_task(hit(min(due, time.monotonic())))

    run(all_hits())
    return waits


def peak_and_reset(process):
    """The most resident bytes since the last call, by Linux's own count."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    Path(f"/proc/{process.pid}/clear_refs").write_text("5")
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def main():
    if not NGINX:
        print("skipped: it needs nginx.")
        return
    with (
        tempfile.TemporaryDirectory() as name,
        origin(folder := Path(name)) as upstream,
        sites(folder, 1, origin=upstream, capacity=HELD * len(BODY)) as (site,),
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
    ):
        saved, saves, peaks, step = site.state / "policy.state", set(), [], URLS // STRETCHES
        run(ask([site.port], [b"/hot"] * 10))
        peak_and_reset(site.process)
        hits = pool.submit(timed_hits, site.port, folder / "stop")
        try:
            for first in range(0, URLS, step):
                run(ask([site.port], (b"/new/%d" % n for n in range(first, first + step))))
                peaks.append(peak_and_reset(site.process))
                saves |= {saved.stat().st_mtime_ns} if saved.exists() else set()
                if not QUICK:
                    figure(f"MiB at the peak, up to URL {first + step:,}", peaks[-1] / 2**20)
        finally:
            (folder / "stop").touch()
        waits = hits.result()
        figure("MiB at the peak", max(peaks) / 2**20, at_most=BUDGET / 2**20)
        late, earlier = peaks[-STRETCHES // 4 :], peaks[: -STRETCHES // 4]
        figure("the last quarter's peak / that before", max(late) / max(earlier), at_most=1.05)
        figure("saves seen", len(saves), at_least=3)
        figure("hits timed", len(waits))
        figure("ms for a hit, median", statistics.median(waits))
        figure("ms, 99.9th percentile", statistics.quantiles(waits, n=1000)[-1], at_most=50)
        figure("ms, longest", max(waits))
        if not QUICK:
            figure("MiB of saved state", saved.stat().st_size / 2**20)
            time.sleep(SAVE_SECONDS + 15)  # The last requests are saved.
            before = site.process.io_counters().write_bytes
            time.sleep(SAVE_SECONDS + 15)
            written = site.process.io_counters().write_bytes - before
            figure(f"kB written in {SAVE_SECONDS + 15} idle seconds", written / 1e3, at_most=100)


if __name__ == "__main__":
    main()
