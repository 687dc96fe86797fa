"""Ranks policies, and says which did best and what twins show about decentralizing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edgeflock.report.measures import Measure, percent


def listed(names: Sequence[str]) -> str:
    if len(names) > 4:
        names = [*names[:3], f"{len(names) - 3} others"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


@dataclass(frozen=True)
class Ranking:
    """The scores of the policies that finished."""

    scores: Mapping[str, float]
    measure: Measure
    higher_is_better: bool
    twins: Sequence[Sequence[str]] = ()
    """Pairs of a decentralized policy and the centralized one that follows the same rule."""

    @property
    def order(self) -> list[str]:
        return sorted(self.scores, key=self.scores.__getitem__, reverse=self.higher_is_better)

    @property
    def leaders(self) -> list[str]:
        order = self.order
        return [label for label in order if self.level(label, order[0])]

    @property
    def finished_twins(self) -> list[tuple[str, str]]:
        return [(a, b) for a, b in self.twins if a in self.scores and b in self.scores]

    @property
    def verbs(self) -> tuple[str, str]:
        """What a change did if the score went up, and if it went down."""
        if self.measure.key == "revenue":
            return "gained", "cost"
        return f"raised the {self.measure.title} by", f"lowered the {self.measure.title} by"

    def level(self, one: str, other: str) -> bool:
        return math.isclose(self.scores[one], self.scores[other], rel_tol=1e-9, abs_tol=1e-12)

    def value(self, label: str) -> str:
        return self.measure.writer(self.scores.values())(self.scores[label])

    def margin(self, label: str, base: str) -> str:
        """How far `label` is from `base`: in percent only where a percentage means something."""
        ours, theirs = self.scores[label], self.scores[base]
        if theirs > 0 and ours >= 0:
            return percent(abs(ours - theirs) / theirs)
        return self.measure.writer([ours - theirs])(abs(ours - theirs))


def answer(ranking: Ranking) -> list[str]:
    if not ranking.scores:
        return ["No policy finished."]
    return [winner(ranking), *(decentralizing(ranking, *pair) for pair in ranking.finished_twins)]


def winner(ranking: Ranking) -> str:
    order, leaders = ranking.order, ranking.leaders
    best, names, value = leaders[0], listed(leaders), ranking.value(leaders[0])
    earning, title = ranking.measure.key == "revenue", ranking.measure.title
    if earning and ranking.scores[best] <= 0:
        if len(order) == 1:
            return f"{best} earned nothing: its revenue was {value}."
        return f"No policy earned anything: the highest revenue was {value}, by {names}."
    if len(leaders) == len(order):
        each = " each" * (len(order) > 1)
        result = f"earned {value}" if earning else f"had a {title} of {value}"
        return f"{names}{each} {result}{': a tie' * (len(order) > 1)}."

    extreme = "highest" if ranking.higher_is_better else "lowest"
    if len(leaders) > 1:
        did = f"tied for the {extreme} {title}"
    else:
        did = "earned most" if earning else f"had the {extreme} {title}"
    second = order[len(leaders)]
    if ranking.value(second) == value:
        return f"{names} {did}: {value}, just ahead of {second}."
    # The next sentence gives the margin between twins, and one margin is enough.
    if {best, second} in map(set, ranking.twins) or ranking.scores[second] <= 0:
        return f"{names} {did}: {value}, against {ranking.value(second)} for {second}."
    more = "more" if ranking.higher_is_better else "less"
    return f"{names} {did}: {value}, which is {ranking.margin(best, second)} {more} than {second}."


def decentralizing(ranking: Ranking, local: str, central: str, certainty: str = "") -> str:
    """The sentence about one pair of twins. No other pair shows what decentralizing does."""
    if ranking.level(local, central):
        effect = "made no difference"
    else:
        verb = ranking.verbs[0 if ranking.scores[local] > ranking.scores[central] else 1]
        effect = f"{verb} {ranking.margin(local, central)}"
    return f"Going decentralized {effect}{certainty}: {local} against its twin {central}."
