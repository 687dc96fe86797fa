"""The option `admit`: whether a missed item is worth taking in, from how often it was requested.

Counts are exact. All are halved after every `halving_period` requests, so that they follow
demand and take bounded memory.
"""

from typing import Literal, get_args

from edgeflock.model.kernel import leaf_kernel

Admission = Literal["all", "second-hit", "tinylfu", "size"]
ADMISSIONS = get_args(Admission)
ALL, SECOND_HIT, TINYLFU, BY_SIZE = range(4)
COUNT_ONLY = 4
"""Admits all, but counts for an algorithm that uses the counts itself."""


@leaf_kernel
def halving_period(held: int) -> int:
    return max(10 * held, 1000)


@leaf_kernel
def outranks(admission: int, seen: int, size: float, victim_seen: int, victim_size: float) -> bool:
    """Whether a missed item may take the place of the next victim."""
    if admission == BY_SIZE:
        return seen * victim_size > victim_seen * size
    return admission != TINYLFU or seen > victim_seen
