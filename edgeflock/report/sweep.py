"""What there is to say about a sweep."""

from collections import Counter
from itertools import product
from typing import NamedTuple

import polars as pl

from edgeflock.records.sweep import SweepResult
from edgeflock.report.answer import Ranking, decentralizing, kind_shown, listed, winner
from edgeflock.report.comparison import DEMAND, counted
from edgeflock.report.measures import Measure, measures_for, percent
from edgeflock.report.table import Column, Table

Point = tuple[str, ...]
"""A value for each varied key."""
_MOST_FAILURES = 20


class Estimate(NamedTuple):
    seeds: int
    mean: float
    low: float | None
    high: float | None


class Sweep:
    def __init__(self, result: SweepResult) -> None:
        self.about = about = result.about
        self.varied: dict[str, list[str]] = about["varied"]
        self.kinds = {label: kind_shown(label, kind) for label, kind in about["kinds"].items()}
        # Where the objective is varied too, revenue is the one scale that all points share.
        self.measures = measures_for(about["objective"], about.get("sizes_in_bytes", False))
        self.score = self.measures["score"]
        self.higher_is_better = self.score.key == "revenue" or bool(about["higher_is_better"])
        self.headline = list(
            dict.fromkeys([self.score.key, "revenue", "hit_ratio", "mean_latency", "message_bytes"])
        )
        self._means = self._estimates(result.summary, self.headline, "measure")
        self._differences = self._estimates(result.differences, [self.score.key], "baseline")
        rankings = {point: self._ranking(point) for point in product(*self.varied.values())}
        self.rankings = {point: ranking for point, ranking in rankings.items() if ranking.scores}

    def mean(self, point: Point, policy: str, key: str) -> Estimate | None:
        return self._means.get((*point, policy, key))

    def difference(self, point: Point, policy: str, baseline: str) -> Estimate | None:
        """In score, paired by seed."""
        return self._differences.get((*point, policy, baseline))

    @property
    def order(self) -> list[str]:
        """The policies that have results, by their mean place at the points."""
        places: dict[str, list[int]] = {}
        for ranking in self.rankings.values():
            for place, label in enumerate(ranking.order):
                places.setdefault(label, []).append(place)
        return sorted(places, key=lambda label: sum(places[label]) / len(places[label]))

    @property
    def extent(self) -> str:
        varied = [
            f"{counted(len(values), 'value')} of {key}" for key, values in self.varied.items()
        ]
        return ", ".join([*varied, counted(self.about["repeats"], "seed")])

    @property
    def answer(self) -> list[str]:
        if not self.rankings:
            return ["No policy finished."]
        if len(self.rankings) > 1:
            sentences = [self._winners(), *self._decentralizing()]
        else:
            ((point, ranking),) = self.rankings.items()
            sentences = [winner(ranking)]
            if len(ranking.leaders) == 1 < len(ranking.scores):
                sentences[0] += self._doubt([(point, *ranking.order[:2])], "That lead")
            for sentence in decentralizing(ranking):
                pairs = [(point, *(ranking.rivals or ()))]
                same = set(pairs[0][1:]) == set(ranking.order[:2])
                sentences.append(sentence + ("" if same else self._doubt(pairs, "That difference")))
        if self.about["repeats"] == 1:
            sentences.append("With one seed, any difference may be chance.")
        if failed := len(self.about["failures"]):
            sentences.append(f"The means leave out {counted(failed, 'failed run')}.")
        return sentences

    @property
    def notes(self) -> list[str]:
        notes = [DEMAND.get(self.about["demand"], "Demand is forecast or observed, as varied.")]
        if self.about["repeats"] > 1:
            notes.append(
                "Figures are means over the seeds, ± half the Student-t 95% interval. All policies "
                "had the same seeds, so a difference is called clear when its own interval, paired "
                "by seed, leaves out zero. That can hold where the policies' intervals overlap."
            )
        if "objective.name" in self.varied:
            notes.append("The objective is varied, so policies are ranked by revenue.")
        return notes

    @property
    def failures(self) -> list[str]:
        failures = self.about["failures"]
        lines = [
            ", ".join([f"{its['policy']} failed with seed {its['seed']}", *named(its["point"])])
            + f": {its['error']}"
            for its in failures[:_MOST_FAILURES]
        ]
        return lines + ["sweep.json lists the other failures."] * (len(failures) > len(lines))

    def table(self) -> Table:
        """A row for each point and policy, the best of each point first."""
        rows = [(point, label) for point, its in self.rankings.items() for label in its.order]
        labels = [label for _, label in rows]
        columns = [
            Column(key, [point[number] for point, _ in rows], numeric=False)
            for number, key in enumerate(self.varied)
        ]
        columns.append(Column("policy", labels, numeric=False))
        columns.append(Column("kind", [self.kinds[label] for label in labels], numeric=False))
        if self.about["failures"]:
            seeds = [str(self._means[*point, label, self.score.key].seeds) for point, label in rows]
            columns.append(Column("seeds", seeds, "runs that finished"))
        for key in self.headline:
            estimates = [self._means[*point, label, key] for point, label in rows]
            columns.append(_column(self.measures[key], estimates))
        best = [label in self.rankings[point].leaders for point, label in rows]
        breaks = frozenset(row for row in range(1, len(rows)) if rows[row][0] != rows[row - 1][0])
        return Table(columns, labels, best, breaks)

    def _estimates(self, table: pl.DataFrame, keys: list[str], last: str) -> dict[Point, Estimate]:
        columns = [*self.varied, "policy", last, "n", "mean", "low", "high"]
        rows = table.filter(pl.col("measure").is_in(keys))[columns].iter_rows()
        return {row[:-4]: Estimate(*row[-4:]) for row in rows}

    def _ranking(self, point: Point) -> Ranking:
        found = {label: self.mean(point, label, self.score.key) for label in self.kinds}
        scores = {label: estimate.mean for label, estimate in found.items() if estimate}
        return Ranking(scores, self.kinds, self.score, self.higher_is_better)

    def _winners(self) -> str:
        rankings, title = self.rankings, self.score.title
        if len(self.order) == 1:
            scores = [ranking.scores[self.order[0]] for ranking in rankings.values()]
            low, high = map(self.score.writer(scores), (min(scores), max(scores)))
            return f"The mean {title} of {self.order[0]} ranged from {low} to {high}."
        best = f"{'highest' if self.higher_is_better else 'lowest'} mean {title}"
        alone = {point: its.order for point, its in rankings.items() if len(its.leaders) == 1}
        wins = Counter(order[0] for order in alone.values()).most_common()
        if wins:
            clauses = [f"{wins[0][0]} had the {best} at {_of(wins[0][1], len(rankings))}"]
            clauses += [f"{label} at {count}" for label, count in wins[1:]]
            tied = len(rankings) - len(alone)
            sentence = ", ".join(clauses) + f"; the lead was shared at {tied}" * bool(tied) + "."
        else:
            leaders = {label: None for ranking in rankings.values() for label in ranking.leaders}
            sentence = f"At every point the {best} was shared, among {listed(list(leaders))}."
        pairs = [(point, *order[:2]) for point, order in alone.items() if len(order) > 1]
        sentence += self._doubt(pairs, "The lead over the next policy")
        barren = sum(max(ranking.scores.values()) <= 0 for ranking in rankings.values())
        if barren and self.score.key == "revenue":
            sentence += f" No policy earned anything at {_of(barren, len(rankings))}."
        return sentence

    def _decentralizing(self) -> list[str]:
        pairs = [(point, *its.rivals) for point, its in self.rankings.items() if its.rivals]
        if not pairs:
            return []
        if all(self.rankings[point].level(*rivals) for point, *rivals in pairs):
            return ["Going decentralized made no difference (the best of each kind)."]
        scores = [[self.rankings[point].scores[label] for label in two] for point, *two in pairs]
        relative = all(theirs > 0 and ours >= 0 for ours, theirs in scores)
        changes = [(ours - theirs) / (theirs if relative else 1) for ours, theirs in scores]
        write = percent if relative else self.score.writer(changes)
        low, high = min(changes), max(changes)
        up, down = self.rankings[pairs[0][0]].verbs
        if low < 0 < high:
            effect = f"{down} up to {write(-low)}, and at other points {up} up to {write(high)}"
        else:
            least, most = sorted((abs(low), abs(high)))
            ends = dict.fromkeys((write(least) if least else "up", write(most)))
            effect = f"{up if high > 0 else down} {' to '.join(ends)}"
        return [
            f"Going decentralized {effect} (the best of each kind)."
            + self._doubt(pairs, "That difference")
        ]

    def _doubt(self, pairs: list[tuple[Point, *Point]], subject: str) -> str:
        """Says how many differences between `pairs` of policies, each at a point, may be chance."""
        if self.about["repeats"] == 1 or not pairs:
            return ""
        found = [self.difference(point, one, other) for point, one, other in pairs]
        clear = sum(
            its.low > 0 or its.high < 0
            for its in found
            if its and its.low is not None and its.high is not None
        )
        if not clear:
            return f" {subject} may be chance{' at every point' * (len(pairs) > 1)}."
        if len(self.rankings) == 1:
            return f" {subject} is clear."
        rest = ", and may be chance at the rest" * (clear < len(pairs))
        return f" {subject} is clear at {counted(clear, 'point')}{rest}."


def named(point: dict[str, str]) -> list[str]:
    return [f"{key} = {value}" for key, value in point.items()]


def _of(count: int, points: int) -> str:
    if count == points:
        return "both points" if points == 2 else f"all {points} points"
    return f"{count} of {points} points"


def _column(measure: Measure, estimates: list[Estimate]) -> Column:
    write = measure.writer(estimate.mean for estimate in estimates)
    cells = [
        write(its.mean) + ("" if its.high is None else f" ± {write(its.high - its.mean)}")
        for its in estimates
    ]
    return Column(measure.title, cells, measure.meaning)
