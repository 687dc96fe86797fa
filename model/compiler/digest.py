"""A digest of everything that is compiled into a kernel, which becomes part of its name on disk.

numba compiles a saved kernel again when the kernel's own file changes. But the machine code also
holds the kernels that it calls and the constants that it reads, and those may come from other
files. After a change there, numba would go on loading the old code. With this digest in the name,
the old code is not found. The digest errs on the safe side: it covers every file whose kernels the
module could call, whether or not this kernel does.
"""

import functools
import hashlib
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from numba.extending import is_jitted

from edgeflock.model import pairs


def dependency_digest(function: FunctionType, options: dict[str, object]) -> str:
    """Ten hex digits that change with the compiler's `options` or with any code that is used."""
    namespace = function.__globals__
    # Its own file counts too: an older cache may name types that can no longer be imported.
    parts = [repr(options), _file_digest(function.__code__.co_filename)]
    parts += sorted(_reachable_sources(namespace, set()))
    # Copies of one function may call different kernels by one name, as the caches' loop does.
    for name in function.__code__.co_names:
        if _is_kernel(namespace.get(name)):
            parts.append(f"{name}={namespace[name].py_func.__qualname__}")
    # Numbers in the module are compiled in as constants, wherever they were imported from.
    for name, value in namespace.items():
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
        if _is_kernel(value):
            found.add(_file_digest(value.py_func.__code__.co_filename))
            found |= _reachable_sources(value.py_func.__globals__, visited)
        elif value is pairs or (
            isinstance(value, FunctionType) and value.__module__ == pairs.__name__
        ):
            # The only plain functions that kernels may call.
            found.add(_file_digest(pairs.__file__))
        elif isinstance(value, ModuleType) and value.__name__.startswith("edgeflock."):
            found |= _reachable_sources(vars(value), visited)
    return found


def _is_kernel(value: object) -> bool:
    # `is_jitted` runs an import at each call, and this is asked of every name in every module.
    return hasattr(type(value), "recompile") and is_jitted(value)


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return path
