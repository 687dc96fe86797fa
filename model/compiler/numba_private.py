"""All that edgeflock uses of numba beyond its published interface, and how it does without.

These parts only save time, and any release of numba may move them. If one is missing, none is used,
and `AVAILABLE` is false. Placements and scores are then the same. Kernels compile and run more
slowly, each worker compiles for itself, and a policy's `decide_seconds` includes compiling.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

try:
    from numba.core import event
    from numba.core.dispatcher import Dispatcher
    from numba.core.registry import cpu_target
    from numba.core.types.misc import unliteral
    from numba.cpython.unsafe.numbers import trailing_zeros as _trailing_zeros_instruction

    _OPTIONS = ("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper")
    AVAILABLE = (
        all(hasattr(cpu_target.options, option) for option in _OPTIONS)
        and hasattr(cpu_target.target_context, "refresh")
        and hasattr(Dispatcher, "get_call_template")
        and hasattr(event, "Listener")
        and hasattr(event, "register")
    )
except (ImportError, AttributeError):
    AVAILABLE = False


def _if_available(**options: object) -> dict[str, object]:
    return options if AVAILABLE else {}


# Options for `numba.njit`. Each entry that a kernel does without is code that need not be compiled.
NO_ENTRY_FROM_C = _if_available(no_cfunc_wrapper=True)
NO_ENTRY_FROM_PYTHON = _if_available(no_cpython_wrapper=True)
INLINED_WITHOUT_REFERENCE_COUNTS = _if_available(_nrt=False, forceinline=True)


def _trailing_zeros_loop(bits: int) -> int:
    zeros = 0
    while not bits >> zeros & 1:
        zeros += 1
    return zeros


trailing_zeros: Callable[[int], int] = (
    _trailing_zeros_instruction
    if AVAILABLE and not numba.config.DISABLE_JIT
    else register_jitable(_trailing_zeros_loop)
)
"""For kernels: the position of the lowest bit that is set, in a number that is not zero."""


def compile_once_for_all_constants(compiled: Any) -> None:
    """Else numba compiles a kernel once more for each constant that another kernel passes it."""
    if AVAILABLE:
        usual = compiled.get_call_template
        compiled.get_call_template = lambda args, named: usual(tuple(map(unliteral, args)), named)


def start_compiler() -> None:
    """Has numba load its own tables now, and not at the first call of a kernel."""
    if AVAILABLE and not numba.config.DISABLE_JIT:
        cpu_target.target_context.refresh()


def load_saved(kernels: Iterable[Any]) -> None:
    """Loads each version of these kernels that is on disk and was made for this processor."""
    start_compiler()
    for compiled in kernels if AVAILABLE else ():
        # Whatever is missed here loads at its first call.
        with suppress(Exception):
            cache = compiled._cache
            for key in cache._cache_file._load_index():
                signature = key[0]
                if key == cache._index_key(signature, cpu_target.target_context.codegen()):
                    compiled.compile(signature)


def watch_compiler(entered: Callable[[], None], left: Callable[[], None]) -> None:
    """Calls these two whenever numba takes and releases the lock under which it compiles."""
    if not AVAILABLE:
        return

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            entered()

        def on_end(self, _: object) -> None:
            left()

    event.register("numba:compiler_lock", Listener())
