"""Runs a kernel as plain Python, with the arithmetic that it has when compiled.

Compiled integers have 64 bits and wrap round, which hashes and sets of bits rely on. Python's grow
without limit, and numpy's wrap but warn. So a kernel's numbers go in as numpy's 64-bit types, with
numpy's warnings off, and come out as Python's, as they do from compiled code.

Two differences remain inside a kernel, and its author must write `int(...)` round them: numpy adds
two booleans as `or`, and does not widen the elements of a narrower array before it computes.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: object, **named: object) -> object:
        wide = {name: _as_64_bits(value) for name, value in named.items()}
        with np.errstate(all="ignore"):
            return _as_python(function(*map(_as_64_bits, arguments), **wide))

    return call


def _as_64_bits(value: object) -> object:
    if type(value) is int or isinstance(value, np.signedinteger):
        return np.int64(value)
    return np.float64(value) if type(value) is float else value


def _as_python(value: object) -> object:
    if type(value) is tuple:
        return tuple(map(_as_python, value))
    return value.item() if isinstance(value, np.number | np.bool_) else value
