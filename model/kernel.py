"""Compiles numeric kernels once, and keeps compiling out of measured time."""

import getpass
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import event
from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])

# A process that has waited this long for another's compiler goes ahead with its own.
_PATIENCE_SECONDS = 60


def kernel(function: Function) -> Function:
    """Compiles `function` at its first call, and caches the result on disk.

    numba notices changes to the kernel's own file only, so a kernel calls no kernel elsewhere.
    """
    return cast(Function, numba.njit(cache=True, nogil=True)(function))


class _Compiling(event.Listener):  # type: ignore[misc]
    """Times the compiler, and has actors take turns at it: one compiles, the others load."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.depth = 0
        self.turn: FileLock | None = None

    def take_turns(self) -> None:
        # numba loads most of itself at the first call. That part needs no turn.
        cpu_target.target_context.refresh()
        self.turn = FileLock(Path(tempfile.gettempdir(), f"edgeflock-{getpass.getuser()}.lock"))

    def on_start(self, _: object) -> None:
        self.depth += 1
        if self.depth == 1:
            self.began = time.thread_time()
            if self.turn:
                try:
                    self.turn.acquire(timeout=_PATIENCE_SECONDS)
                except OSError:
                    self.turn = None

    def on_end(self, _: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.thread_time() - self.began
            if self.turn:
                self.turn.release()


_compiling = _Compiling()
event.register("numba:compiler_lock", _compiling)
take_turns_compiling = _compiling.take_turns


def work_clock() -> float:
    """This thread's processor seconds, less those spent compiling or loading kernels."""
    return time.thread_time() - _compiling.seconds
