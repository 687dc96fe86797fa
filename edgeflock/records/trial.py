"""Decides between two policies from paired seeds, and says when no more seeds are needed.

A trial looks at the results after fixed numbers of seeds, and stops a case at the first look that
settles it. Looking again and again at a 95% interval would find a false winner far more often than
once in twenty, and so would looking at many cases. So the 5% is divided equally among all looks at
all cases (Bonferroni's bound), and each look takes a Student-t interval at that stricter level.
All the intervals that the trial could ever look at then hold together 95 times in 100, however
the cases depend on each other and whichever look a case stops at. That takes the mean of the
seeds' differences to be about normal, as any t interval does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from statistics import fmean, stdev
from typing import Literal, NamedTuple

from scipy.special import stdtrit

ERROR = 0.05
TIE = 0.005
"""By default, twins tie where the whole interval of the lead is within this share of zero."""
BUDGET = 60
"""By default, the most seeds that a case gets."""
FIRST_LOOK = 5
Winner = Literal["decentralized", "centralized", "tie", "unclear"]


class Interval(NamedTuple):
    """How much better one policy scored, as a share of the other's mean. One seed has no ends."""

    lead: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Trial:
    """The plan of a trial, which is fixed before its first run."""

    looks: Sequence[int]
    """The numbers of seeds at which a case may stop. The last is its budget."""
    tests: int = 1
    """The cases, counted once for each pair of twins."""
    tie: float = TIE

    def interval(
        self, ours: Sequence[float], theirs: Sequence[float], higher_is_better: bool
    ) -> Interval:
        """The lead of `ours`, from scores that are paired by seed.

        >>> Trial([3]).interval([102, 103, 104], [100, 100, 100], True).low > 0
        True
        >>> Trial([3], tests=10).interval([102, 103, 104], [100, 100, 100], True).low > 0
        False
        """
        scale = (1 if higher_is_better else -1) / (abs(fmean(theirs)) or abs(fmean(ours)) or 1)
        leads = [(one - other) * scale for one, other in zip(ours, theirs, strict=True)]
        lead, seeds = fmean(leads), len(leads)
        if seeds < 2:
            return Interval(lead, None, None)
        tail = ERROR / (2 * self.tests * len(self.looks))
        half = -float(stdtrit(seeds - 1, tail)) * stdev(leads) / sqrt(seeds)
        return Interval(lead, lead - half, lead + half)


def winner_of(low: float | None, high: float | None, tie: float = TIE) -> Winner:
    """Who wins, given the ends of the interval of the decentralized twin's lead."""
    if low is None or high is None:
        return "unclear"
    if low >= -tie and high <= tie:
        return "tie"
    return "decentralized" if low > 0 else "centralized" if high < 0 else "unclear"


def looks_up_to(budget: int) -> list[int]:
    """Each look has half as many seeds again as the last, since every look widens the intervals.

    >>> looks_up_to(60), looks_up_to(3)
    ([5, 8, 12, 18, 27, 40, 60], [3])
    """
    looks = [FIRST_LOOK]
    while looks[-1] < budget:
        looks.append(round(1.5 * looks[-1]))
    return [*looks[:-1], budget]
