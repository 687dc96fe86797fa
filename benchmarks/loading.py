"""How loading grows with the input: long logs, many small files, and a large generated city.

Each case is loaded in a process of its own, so that its peak memory is its own.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from harness import QUICK, figure

from edgeflock.scenario import build

LINES = 100_000 if QUICK else 10_000_000
SITES = 300 if QUICK else 3000
FILES = 100 if QUICK else 3000
MEGABYTE = 10**6


def write_log(path: Path, form: str, lines: int) -> None:
    """A day of traffic in no order, with a client for every 20 lines and a URL for every 10."""
    random, step = np.random.default_rng(0), min(lines, 100_000)
    with path.open("wb") as file:
        file.write(b"time,user,item,size\n" * (form == "CSV"))
        for _ in range(lines // step):
            item = (lines // 10 * random.random(step) ** 3).astype(int)
            frame = pl.DataFrame(
                {
                    "time": 1_700_000_000 + random.integers(86_400, size=step),
                    "user": random.integers(lines // 20, size=step),
                    "item": item,
                    "size": 100 + item * 7919 % 50_000,
                }
            ).with_columns(
                user=pl.format("client-{}.example.net", "user"),
                item=pl.format("/media/images/{}.jpg", "item"),
            )
            if form != "CSV":
                when = pl.from_epoch("time").dt.strftime("%d/%b/%Y:%H:%M:%S +0000")
                line = '{} - - [{}] "GET {} HTTP/1.1" 200 {} "-" "Mozilla/5.0 (X11; Linux x86_64)"'
                frame = frame.select(pl.format(line, "user", when, "item", "size"))
            frame.write_csv(file, include_header=False, quote_style="never")


def load_and_report(case: str) -> None:
    """Loads a log or a count of sites, asks for every slot, and prints what that took."""
    build()
    began = time.perf_counter()
    if case.isdigit():
        sites = int(case)
        scenario = build(
            network={"sites": sites, "radius": 400, "users": 100 * sites},
            workload={"items": 10_000, "requests": 1000 * sites // 3, "slots": 1, "districts": 16},
        )
    else:
        scenario = build(network={"sites": 40}, workload={"requests": case})
    requests = sum(len(scenario.workload.requests(slot)) for slot in range(scenario.workload.slots))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(requests, time.perf_counter() - began, peak * (1 if sys.platform == "darwin" else 1024))


def measured(case: object, requests: int) -> tuple[float, float]:
    """Seconds, and peak bytes."""
    command = [sys.executable, __file__, "--case", str(case)]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    found, took, peak = map(float, output.split())
    assert found == requests, f"{found:,.0f} of {requests:,} requests were loaded"
    return took, peak


def small_files(form: str, rows: int) -> float:
    """The time for `FILES` files of `rows` rows each, over that for one file of them all."""
    with tempfile.TemporaryDirectory() as folder:
        write_log(path := Path(folder, "requests"), form, FILES * rows)
        lines = path.read_bytes().splitlines(keepends=True)
        header = lines.pop(0) if form == "CSV" else b""
        for part in range(FILES):
            content = header + b"".join(lines[part * rows : (part + 1) * rows])
            Path(folder, f"part-{part}").write_bytes(content)
        return measured(Path(folder, "part-*"), len(lines))[0] / measured(path, len(lines))[0]


def main() -> None:
    for form in ("access log", "CSV"):
        for rows in (100,) if QUICK else (20, 100, 1000):
            name = f"{form}, {FILES:,} files of {rows:,} lines: time over that of one file"
            figure(name, small_files(form, rows), at_most=3)
        with tempfile.TemporaryDirectory() as folder:
            results = []
            for lines in (LINES // 10, LINES):
                write_log(path := Path(folder, "requests"), form, lines)
                results.append(measured(path, lines))
        (short, _), (long, peak) = results
        figure(f"{form}, {LINES:,} lines: seconds", long)
        figure(f"{form}, {LINES:,} lines: peak MB", peak / MEGABYTE, at_most=1500)
        figure(f"{form}: time for ten times the lines, as a multiple", long / short, at_most=12)
    took, peak = measured(SITES, 1000 * SITES // 3)
    city = f"{SITES:,} sites, {100 * SITES:,} users, one slot"
    figure(f"{city}: seconds", took)
    figure(f"{city}: peak MB", peak / MEGABYTE)


if __name__ == "__main__":
    if "--case" in sys.argv:
        load_and_report(sys.argv[-1])
    else:
        main()
