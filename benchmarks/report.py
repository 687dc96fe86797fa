"""The time, memory and size of report.html, for `city` and for a very large run."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import QUICK, figure

import edgeflock

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.reports import crowded_run

CHANGES = 50_000 if QUICK else 5_000_000
# A new process that has imported what a run has, so that only the report's own imports count.
MEASURE = """
import sys, time, pathlib
import edgeflock.study.run
from edgeflock.report import write_report
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
began, before = time.process_time(), peak()
[page] = write_report(pathlib.Path(sys.argv[1]))
print(time.process_time() - began, peak() - before, page.stat().st_size / 1e6)
"""


def measure(name, folder, most_seconds=None):
    printed = subprocess.check_output([sys.executable, "-c", MEASURE, folder])
    seconds, memory, size = map(float, printed.split())
    figure(f"report, {name}: CPU seconds", seconds, at_most=most_seconds)
    figure(f"report, {name}: further memory, MiB", memory)
    figure(f"report, {name}: MB", size, at_most=10)


with TemporaryDirectory() as folder:
    edgeflock.run("city", ["mfu", "lru"] if QUICK else None, engine="inline", out=folder)
    measure("city", folder, most_seconds=2)
with TemporaryDirectory() as folder:
    crowded_run(Path(folder), CHANGES)
    measure(f"3,000 sites, 12 policies, {CHANGES:,} changes", folder)
