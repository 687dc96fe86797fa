"""Keeps pytest's workers from compiling the same kernel twice.

edgeflock's own `take_turns_compiling` has one lock for all kernels, which suits actors that need
the same ones at once. Test workers mostly need different ones, so here each kernel has its lock.
A kernel's lock is taken before those of the kernels that it calls, so no two workers wait for each
other.
"""

from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from support.places import TOP

LOCKS = TOP / "build" / "kernel-locks"


def compile_each_kernel_once():
    """From now on, this process waits for a kernel that another is compiling, and then loads it."""
    load_or_compile = Dispatcher.compile

    def in_turn(self, signature):
        lock = FileLock(LOCKS / self.py_func.__qualname__, is_singleton=True)
        # numba's own lock comes first, as it does for the kernels that this one calls.
        with global_compiler_lock, lock:
            return load_or_compile(self, signature)

    LOCKS.mkdir(parents=True, exist_ok=True)
    Dispatcher.compile = in_turn
