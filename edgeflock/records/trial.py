"""Decides between two policies from paired seeds, and says when no more seeds are needed.

A trial looks at the results after fixed numbers of seeds, and stops a case at the first look that
settles it. Looking again and again at a 95% interval would find a false winner far more often than
once in twenty, and so would looking at many cases. So the 5% is divided equally among all looks at
all cases (Bonferroni's bound), and each look takes a Student-t interval at that stricter level.
All the intervals that the trial could ever look at then hold together 95 times in 100, however
the cases depend on each other and whichever look a case stops at. That takes the mean of the
seeds' differences to be about normal, as any t interval does.

Many burdens change no decision, so that seed by seed a case leads by almost what the scenario as
given does. A few seeds then fix the difference, and the case *follows* the scenario as given: its
interval is the sum of that one's and the difference's. All such cases share the further seeds of
the scenario as given, which is the method of control variates. The 5% covers those intervals too.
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
FOLLOWING_LOOK = 12
"""The one look at which a case may begin to follow. With fewer seeds, t intervals are very wide."""
FOLLOWING_MARGIN = 0.2
"""It does so if the difference is then known to within this share of the tie."""
GIVEN_BUDGETS = 5
"""The scenario as given may have this many times a case's seeds, since others follow it."""
Winner = Literal["decentralized", "centralized", "tie", "unclear"]


class Interval(NamedTuple):
    """How much better one policy scored, as a share of the other's mean. One seed has no ends."""

    lead: float
    low: float | None
    high: float | None


class PairedScores(NamedTuple):
    """Two policies' scores in one case, seed by seed."""

    ours: Sequence[float]
    theirs: Sequence[float]


class Verdict(NamedTuple):
    interval: Interval
    winner: Winner
    follows: bool
    """Whether the interval rests on the seeds of the scenario as given."""


@dataclass(frozen=True)
class Trial:
    """The plan of a trial, which is fixed before its first run."""

    looks: Sequence[int]
    """The numbers of seeds at which a case may stop. The last is its budget."""
    tests: int = 1
    """The cases, counted once for each pair of twins."""
    tie: float = TIE
    further_looks: Sequence[int] = ()
    """Those that only the scenario as given has. Without any, no case follows it."""
    pairs: int = 1

    @classmethod
    def within(cls, budget: int, tie: float) -> "Trial":
        further = looks_up_to(GIVEN_BUDGETS * budget, budget)[1:] if budget > FOLLOWING_LOOK else []
        return cls(looks_up_to(budget), tie=tie, further_looks=further)

    @property
    def all_looks(self) -> list[int]:
        return [*self.looks, *self.further_looks]

    def verdict(
        self, case: PairedScores, given: PairedScores | None, higher_is_better: bool
    ) -> Verdict:
        """`given` has the same twins' scores in the scenario as given, unless the case is that."""
        own, seeds = self.interval(*case, higher_is_better), len(case.ours)
        verdict = Verdict(own, winner_of(own.low, own.high, self.tie), follows=False)
        may_follow = self.further_looks and seeds == FOLLOWING_LOOK
        if not may_follow or given is None or len(given.ours) < seeds:
            return verdict
        here = _leads(*case, higher_is_better)
        there = _leads(given.ours[:seeds], given.theirs[:seeds], higher_is_better)
        differences = [one - other for one, other in zip(here, there, strict=True)]
        if (margin := self._margin(differences)) > FOLLOWING_MARGIN * self.tie:
            return verdict
        leads = _leads(*given, higher_is_better)
        lead, margin = fmean(leads) + fmean(differences), self._margin(leads) + margin
        ends = lead - margin, lead + margin
        return Verdict(Interval(lead, *ends), winner_of(*ends, self.tie), follows=True)

    def interval(
        self, ours: Sequence[float], theirs: Sequence[float], higher_is_better: bool
    ) -> Interval:
        """The lead of `ours`, from scores that are paired by seed.

        >>> Trial([3]).interval([102, 103, 104], [100, 100, 100], True).low > 0
        True
        >>> Trial([3], tests=10).interval([102, 103, 104], [100, 100, 100], True).low > 0
        False
        """
        leads = _leads(ours, theirs, higher_is_better)
        if len(leads) < 2:
            return Interval(leads[0], None, None)
        lead, margin = fmean(leads), self._margin(leads)
        return Interval(lead, lead - margin, lead + margin)

    def _margin(self, leads: Sequence[float]) -> float:
        """Half of the t interval of their mean."""
        intervals = self.tests * len(self.looks)
        if self.further_looks:
            intervals += self.tests + self.pairs * len(self.further_looks)
        quantile = -float(stdtrit(len(leads) - 1, ERROR / (2 * intervals)))
        return quantile * stdev(leads) / sqrt(len(leads))


def _leads(ours: Sequence[float], theirs: Sequence[float], higher_is_better: bool) -> list[float]:
    scale = (1 if higher_is_better else -1) / (abs(fmean(theirs)) or abs(fmean(ours)) or 1)
    return [(one - other) * scale for one, other in zip(ours, theirs, strict=True)]


def winner_of(low: float | None, high: float | None, tie: float = TIE) -> Winner:
    """Who wins, given the ends of the interval of the decentralized twin's lead."""
    if low is None or high is None:
        return "unclear"
    if low >= -tie and high <= tie:
        return "tie"
    return "decentralized" if low > 0 else "centralized" if high < 0 else "unclear"


def looks_up_to(budget: int, first: int = FIRST_LOOK) -> list[int]:
    """Each look has half as many seeds again as the last, since every look widens the intervals.

    >>> looks_up_to(60), looks_up_to(3)
    ([5, 8, 12, 18, 27, 40, 60], [3])
    """
    looks = [first]
    while looks[-1] < budget:
        looks.append(round(1.5 * looks[-1]))
    return [*looks[:-1], budget]
