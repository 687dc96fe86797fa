"""Keeps compiling out of measured time, and has a machine's workers take turns at it.

numba holds one lock while it compiles or loads a kernel, and reports each time that it takes and
releases it. This module listens, for two ends. It adds up the processor time in between, so that
`work_clock` can leave it out and no policy is charged for being the first to call a kernel. And in
a worker that asks for it, it holds a lock file for as long. Workers all need the same kernels at
the same moment: so one compiles, and the others wait and then load what it saved.
"""

import hashlib
import time
from contextlib import suppress

from filelock import FileLock

from edgeflock.model.compiler import numba_private
from edgeflock.model.compiler.disk_cache import private_folder

# A process that has waited this long for another's compiler goes ahead with its own.
_PATIENCE_SECONDS = 60


class _CompilerWatch:
    """What this process's compiler is doing, and has cost so far."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.depth = 0
        """How many times numba holds its lock: compiling a kernel compiles those that it calls."""
        self.turn: FileLock | None = None
        """The lock file, if this process takes turns."""
        self._began = 0.0

    def entered(self) -> None:
        self.depth += 1
        if self.depth == 1:
            self._began = time.thread_time()
            if self.turn:
                try:
                    self.turn.acquire(timeout=_PATIENCE_SECONDS)
                except OSError:
                    self.turn = None

    def left(self) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.thread_time() - self._began
            if self.turn:
                self.turn.release()


_watch = _CompilerWatch()
numba_private.watch_compiler(_watch.entered, _watch.left)


def work_clock() -> float:
    """This thread's processor seconds, less those spent compiling or loading kernels."""
    return time.thread_time() - _watch.seconds


def take_turns_compiling() -> None:
    """From now on, this process compiles only while no other that takes turns does."""
    # numba loads most of itself at the first call. That part needs no turn.
    numba_private.start_compiler()
    with suppress(OSError):
        _watch.turn = _lock_file()


def is_compiling() -> bool:
    """Whether this process, or a worker of the same installation, is at the compiler."""
    if _watch.depth:
        return True
    try:
        with _lock_file().acquire(timeout=0):
            return False
    except OSError as error:
        return isinstance(error, TimeoutError)


def _lock_file() -> FileLock:
    # Only processes that share an installation share its cache.
    installation = hashlib.sha256(__file__.encode()).hexdigest()[:10]
    return FileLock(private_folder() / f"{installation}.lock")
