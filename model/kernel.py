"""Decorators that turn numeric Python functions into machine code, with numba.

A *kernel* is a function over numbers, arrays and named tuples of them. It is compiled at its first
call and saved on disk, so that later processes only load it. Choose the decorator by what it does:

    kernel         may allocate arrays         called from Python or from kernels
    leaf_kernel    allocates nothing; inlined  called from Python or from kernels
    inner_kernel   allocates nothing; inlined  called from kernels only

A kernel that allocates nothing needs no reference counting, which makes its loops quicker. It may
still call others of its kind, and fails to compile if it allocates after all. No kernel checks its
indices. `NUMBA_DISABLE_JIT=1` runs every kernel as plain Python, which does check them, and through
which a debugger can step.

Each module of `compiler/` does one part of the work:

    digest          names a saved kernel after all that went into it, so that none is ever stale
    disk_cache      finds a folder to save it in
    interpreted     gives plain Python the compiled code's arithmetic, when the compiler is off
    compile_time    keeps compiling out of measured time, and has processes take turns at it
    numba_private   is the only user of what numba does not publish, and can do without it
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba

from edgeflock.model.compiler import numba_private
from edgeflock.model.compiler.compile_time import is_compiling, take_turns_compiling, work_clock
from edgeflock.model.compiler.digest import dependency_digest
from edgeflock.model.compiler.disk_cache import jit_with_cache
from edgeflock.model.compiler.interpreted import interpreted
from edgeflock.model.compiler.numba_private import trailing_zeros

__all__ = [
    "inner_kernel",
    "is_compiling",
    "kernel",
    "leaf_kernel",
    "load_cached_kernels",
    "take_turns_compiling",
    "trailing_zeros",
    "work_clock",
]

Function = TypeVar("Function", bound=Callable[..., Any])

_EVERY_KERNEL = {"nogil": True, **numba_private.NO_ENTRY_FROM_C}
_LEAF = {**numba_private.INLINED_WITHOUT_REFERENCE_COUNTS, "error_model": "numpy"}
_INNER = {**_LEAF, **numba_private.NO_ENTRY_FROM_PYTHON}

_preloadable: list[Callable[..., Any]] = []
"""Every `kernel` so far. The other two kinds mostly come with the kernels that inline them."""


def kernel(function: Function) -> Function:
    """Compiles `function` at its first call, and saves the result on disk.

    It may call kernels of other files: a change to one of those files compiles it anew.
    """
    compiled = _compile_at_first_call(function, {})
    _preloadable.append(compiled)
    return compiled


def leaf_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, inlined into the kernels that call it.

    It counts no references to arrays, and divides by zero as numpy does, without an exception.
    """
    return _compile_at_first_call(function, _LEAF)


def inner_kernel(function: Function) -> Function:
    """A `leaf_kernel` that only kernels may call. With no entry from Python, it compiles sooner."""
    return _compile_at_first_call(function, _INNER)


def load_cached_kernels() -> None:
    """Loads what is on disk of every `kernel` imported so far, and compiles nothing.

    A process that is about to fork does this once for all its children.
    """
    numba_private.load_saved(_preloadable)


def _compile_at_first_call(function: Function, options: dict[str, object]) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, interpreted(function))
    # numba files its cache under the qualified name, so a digest there tells versions apart.
    renamed = _copy(function)
    renamed.__qualname__ = f"{function.__qualname__}_{dependency_digest(renamed, options)}"
    compiled = jit_with_cache(renamed, _EVERY_KERNEL | options)
    numba_private.compile_once_for_all_constants(compiled)
    return cast(Function, compiled)


def _copy(function: Callable[..., Any]) -> FunctionType:
    copy = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    copy.__doc__, copy.__module__ = function.__doc__, function.__module__
    return copy
