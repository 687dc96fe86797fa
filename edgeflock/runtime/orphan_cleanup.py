"""Clears up after a local cluster whose driver was killed. Some of Ray's processes would linger.

Run with the cluster's folder and its process ids. The driver holds the other end of standard input.
"""

import select
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress

import psutil


def family(roots: Iterable[psutil.Process]) -> set[psutil.Process]:
    found = set(roots)
    for process in list(found):
        with suppress(psutil.Error):
            found.update(process.children(recursive=True))
    return found


def end(processes: set[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=2)


def _watch(folder: str, roots: list[psutil.Process]) -> None:
    # Once a parent has died, nothing says whose its children were.
    known = family(roots)
    while not select.select([sys.stdin], [], [], 5)[0]:
        known = family(roots)
    end(known | family(roots))
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    pids = filter(psutil.pid_exists, map(int, sys.argv[2:]))
    _watch(sys.argv[1], [psutil.Process(pid) for pid in pids])
