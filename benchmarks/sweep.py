"""The same `edgeflock sweep` on two cores and on one, from the command's start to its end.

Starting and stopping take as long on either, so a short sweep gains less than a long one.
"""

import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from harness import QUICK, figure, seconds

SWEEP = ["sweep", "city", "--vary", "network.capacity=2%,5%"]
SWEEP += ["--policy", "flock", "--policy", "ol-medc", "--policy", "lru"]
SWEEP += ["--set", "network.sites=10", "--set", f"workload.slots={2 if QUICK else 10}"]
REPEATS = [1] if QUICK else [45, 225]


def sweep(cores, repeats, *options):
    """Ray's own processes are held to `cores` too."""
    with TemporaryDirectory() as out:
        command = [sys.executable, "-m", "edgeflock", *SWEEP, f"--repeats={repeats}", *options]
        pin = partial(os.sched_setaffinity, 0, cores)
        subprocess.run([*command, "--out", out], check=True, capture_output=True, preexec_fn=pin)


def main():
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        print("skipped: this needs two cores, and a way to choose them.")
        return
    # Kernels are compiled before the clock starts.
    sweep(cores, 1, "--engine=inline")
    figure("2 cells: seconds on two cores", seconds(partial(sweep, cores, 1), 1))
    for repeats in REPEATS:
        two = seconds(partial(sweep, cores, repeats, "--jobs=2"), 1)
        one = seconds(partial(sweep, cores[:1], repeats, "--jobs=1"), 1)
        figure(f"{2 * repeats} cells: seconds on two cores", two)
        figure(f"{2 * repeats} cells: speed on two cores, over one", one / two, at_least=1.7)


if __name__ == "__main__":
    main()
