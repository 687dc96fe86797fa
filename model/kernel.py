"""Compiles numeric kernels once, and keeps compiling out of measured time."""

import functools
import hashlib
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

from edgeflock.model import pairs

Function = TypeVar("Function", bound=Callable[..., Any])

# A process that has waited this long for another's compiler goes ahead with its own.
_PATIENCE_SECONDS = 60
_ALWAYS = {"nogil": True, "no_cfunc_wrapper": True}
_LEAF = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
# Dispatchers, of which this module uses parts that numba does not publish.
_kernels: list[Any] = []


def kernel(function: Function) -> Function:
    """Compiles `function` at its first call, and caches the result on disk.

    It may call kernels of other files: a change to one of those files compiles it anew.
    """
    return _compile_lazily(function)


def leaf_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, inlined into the kernels that call it.

    It counts no references to arrays, and divides by zero as numpy does.
    """
    return _compile_lazily(function, **_LEAF)


def inner_kernel(function: Function) -> Function:
    """A `leaf_kernel` that only kernels may call. With no entry from Python, it compiles sooner."""
    return _compile_lazily(function, **_LEAF, no_cpython_wrapper=True)


def _compile_lazily(function: Function, **options: object) -> Function:
    # numba watches only the kernel's own file, but files its cache under the qualified name.
    renamed = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    renamed.__doc__, renamed.__module__ = function.__doc__, function.__module__
    renamed.__qualname__ = f"{function.__qualname__}_{_dependency_digest(renamed, options)}"
    try:
        compiled = numba.njit(cache=True, **_ALWAYS, **options)(renamed)
    except RuntimeError:
        compiled = _cached_elsewhere(renamed, options)
    _ignore_literals(compiled)
    if not options:
        _kernels.append(compiled)
    return cast(Function, compiled)


def _ignore_literals(compiled: Any) -> None:
    """Else numba compiles a kernel once more for each constant that another kernel passes it."""
    usual = compiled.get_call_template
    compiled.get_call_template = lambda args, named: usual(
        tuple(map(numba.types.unliteral, args)), named
    )


def _cached_elsewhere(function: FunctionType, options: dict[str, object]) -> Any:
    """For when neither the package nor the home folder can be written, as in a container."""
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_folder())
        return numba.njit(cache=True, **_ALWAYS, **options)(function)
    except (OSError, RuntimeError):
        return numba.njit(**_ALWAYS, **options)(function)
    finally:
        numba.config.CACHE_DIR = usual


def _private_folder() -> Path:
    """This user's folder among the temporary files. numba runs what it finds there."""
    folder = Path(tempfile.gettempdir(), f"edgeflock-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is open to other users")
    return folder


def load_cached_kernels() -> None:
    """Loads what is on disk of every kernel imported so far, and compiles nothing."""
    context = cpu_target.target_context
    context.refresh()
    for compiled in _kernels:
        # numba has no public list of what it has cached. What is missed loads at its first call.
        with suppress(Exception):
            cache = compiled._cache
            for key in cache._cache_file._load_index():
                if key == cache._index_key(key[0], context.codegen()):
                    compiled.compile(key[0])


def _dependency_digest(function: FunctionType, options: dict[str, object]) -> str:
    """A digest of what is compiled into a kernel."""
    # Its own file counts too: an older cache may name types that can no longer be imported.
    parts = [repr(options), _file_digest(function.__code__.co_filename)]
    parts += sorted(_reachable_sources(function.__globals__, set()))
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, Dispatcher):
            parts.append(f"{name}={value.py_func.__qualname__}")
    for name, value in function.__globals__.items():
        if isinstance(value, int | float):
            parts.append(f"{name}={value!r}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:10]


def _reachable_sources(namespace: dict[str, Any], visited: set[int]) -> set[str]:
    """Digests of the files whose kernels can be called, directly or not, from a namespace.

    The whole namespace counts, since a kernel may call one that is defined further down.
    """
    if id(namespace) in visited:
        return set()
    visited.add(id(namespace))
    found = set()
    for value in list(namespace.values()):
        if isinstance(value, Dispatcher):
            found.add(_file_digest(value.py_func.__code__.co_filename))
            found |= _reachable_sources(value.py_func.__globals__, visited)
        elif isinstance(value, FunctionType) and value.__module__ == pairs.__name__:
            found.add(_file_digest(value.__code__.co_filename))
        elif value is pairs:
            found.add(_file_digest(pairs.__file__))
        elif isinstance(value, ModuleType) and value.__name__.startswith("edgeflock."):
            found |= _reachable_sources(vars(value), visited)
    return found


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return path


def _turn_lock() -> FileLock:
    # Only processes that share an installation share its cache.
    installation = hashlib.sha256(__file__.encode()).hexdigest()[:10]
    return FileLock(_private_folder() / f"{installation}.lock")


class _Compiling(event.Listener):  # type: ignore[misc]
    """Times the compiler, and has actors take turns at it: one compiles, the others load."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.depth = 0
        self.turn: FileLock | None = None

    def take_turns(self) -> None:
        # numba loads most of itself at the first call. That part needs no turn.
        cpu_target.target_context.refresh()
        with suppress(OSError):
            self.turn = _turn_lock()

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


def is_compiling() -> bool:
    """Whether this process, or a worker of the same installation, is at the compiler."""
    if _compiling.depth:
        return True
    try:
        with _turn_lock().acquire(timeout=0):
            return False
    except OSError as error:
        return isinstance(error, TimeoutError)


def work_clock() -> float:
    """This thread's processor seconds, less those spent compiling or loading kernels."""
    return time.thread_time() - _compiling.seconds
