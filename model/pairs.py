"""Packs two numbers below 2**31, such as a site and an item, into one sortable integer.

Packed pairs sort by their first number, then by their second. These functions take arrays or
single numbers, and kernels may call them.
"""

from typing import TypeVar

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Numbers = TypeVar("Numbers", int, NDArray[np.int64])


def pair(first: Numbers, second: Numbers | int) -> Numbers:
    return first << 32 | second


def first_of(pairs: Numbers) -> Numbers:
    return pairs >> 32


def second_of(pairs: Numbers) -> Numbers:
    return pairs & 0xFFFFFFFF


for _function in (pair, first_of, second_of):
    register_jitable(_function)
