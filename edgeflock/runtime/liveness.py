"""Tells a busy actor from one that has stopped, by asking the actor's operating system.

An actor cannot be asked itself: a policy may hold the interpreter lock for as long as it likes.
"""

from collections.abc import Iterable
from contextlib import suppress

import psutil


def stopped(processes: Iterable[int]) -> set[int]:
    """Those of this machine's processes that are suspended. Ray itself reports the dead ones."""
    found = set()
    for process in processes:
        with suppress(psutil.Error):
            if psutil.Process(process).status() == psutil.STATUS_STOPPED:
                found.add(process)
    return found


class MachineMonitor:
    """An actor that runs no policy, and so answers for as long as its machine can be reached."""

    def stopped(self, processes: list[int]) -> set[int]:
        return stopped(processes)
