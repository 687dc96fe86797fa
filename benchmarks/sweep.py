"""The same `edgeflock sweep` on two cores and on one, from the command's start to its end."""

import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from harness import QUICK, figure, seconds

SWEEP = ["sweep", "city", "--vary", "network.capacity=2%,5%"]
SWEEP += ["--policy", "flock", "--policy", "ol-medc", "--policy", "lru"]
SWEEP += ["--set", "network.sites=10", "--set", f"workload.slots={2 if QUICK else 10}"]
REPEATS = 1 if QUICK else 45


def sweep(cores, *options, repeats=REPEATS):
    """Ray's own processes are held to `cores` too."""
    with TemporaryDirectory() as out:
        subprocess.run(
            [
                sys.executable,
                "-m",
                "edgeflock",
                *SWEEP,
                f"--repeats={repeats}",
                *options,
                "--out",
                out,
            ],
            check=True,
            capture_output=True,
            preexec_fn=partial(os.sched_setaffinity, 0, cores),
        )


def main():
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        print("skipped: this needs two cores, and a way to choose them.")
        return
    # Kernels are compiled before the clock starts.
    sweep(cores, "--engine=inline", repeats=1)
    two = seconds(partial(sweep, cores, "--jobs=2"), 1)
    one = seconds(partial(sweep, cores[:1], "--jobs=1"), 1)
    inline = seconds(partial(sweep, cores[:1], "--engine=inline"), 1)
    figure("seconds on two cores", two)
    figure("speed on two cores, over one", one / two, at_least=1.7)
    figure("speed on two cores, over one without Ray", inline / two)


if __name__ == "__main__":
    main()
