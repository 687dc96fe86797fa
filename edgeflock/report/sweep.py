"""The sentences, table and notes about a sweep."""

from collections.abc import Sequence
from itertools import chain, product, starmap
from typing import NamedTuple

import polars as pl

from edgeflock.records.sweep import SweepResult
from edgeflock.report.kinds import kind_shown, kinds_in_full, ranked_by_bill, uses_demand
from edgeflock.report.measures import (
    Measure,
    latency_is_free,
    measures_for,
    messages_are_priced,
    percent,
)
from edgeflock.report.ranking import Ranking, decentralizing, listed, winner
from edgeflock.report.run import BY_BILL, DEMAND, counted
from edgeflock.report.table import Column, TextTable

Point = tuple[str, ...]
"""A value for each varied key."""
Pair = tuple[Point, Sequence[str]]
"""Two policies to compare at a point, or only one where no other finished."""
_MOST_FAILURES = 20


class Estimate(NamedTuple):
    """A mean over seeds, with the ends of its 95% interval if there were several."""

    seeds: int
    mean: float
    low: float | None
    high: float | None


class SweepFindings:
    """What the page says about a sweep."""

    def __init__(self, result: SweepResult) -> None:
        self._result = result
        self.about = about = result.about
        self.varied: dict[str, list[str]] = about["varied"]
        self.kinds = {label: kind_shown(label, kind) for label, kind in about["kinds"].items()}
        # Where the objective is varied too, revenue is the one scale that all points share.
        # A comparison's leads are in the score, by which its seeds were counted out.
        self._by_bill = ranked_by_bill(about) and "factors" not in about
        objective = "traffic" if self._by_bill else about["objective"]
        self.measures = measures_for(
            objective,
            False,
            self._by_bill or latency_is_free(about),
            messages_are_priced(about) and not self._by_bill,
        )
        self.score = self.measures["score"]
        self.higher_is_better = self.score.key == "revenue" or (
            bool(about["higher_is_better"]) and not self._by_bill
        )
        self.twins: list[list[str]] = about.get("twins", [])
        shown = ["revenue", "bill", "hit_ratio", "mean_latency", "message_bytes"]
        if objective == "traffic":
            shown = ["bill", "byte_hit_ratio", "mean_latency", "message_bytes"]
        measured = {self.score.key, *result.summary["measure"]}
        self.headline = [key for key in dict.fromkeys([self.score.key, *shown]) if key in measured]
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
            sentences = [self._winners(), *chain(*starmap(self._decentralizing, self.twins))]
        else:
            sentences = self._at_one_point(*next(iter(self.rankings.items())))
        if self.about["repeats"] == 1:
            sentences.append("With one seed, any difference may be chance.")
        if failed := len(self.about["failures"]):
            sentences.append(f"The means leave out {counted(failed, 'failed run')}.")
        return sentences

    @property
    def demand_note(self) -> list[str]:
        """What the policies were shown of demand, if any of them was."""
        note = DEMAND.get(self.about["demand"], "Demand is forecast or observed, as varied.")
        return [note] * uses_demand(self.about)

    @property
    def notes(self) -> list[str]:
        notes = self.demand_note + [BY_BILL] * self._by_bill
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
        lines = self._result.failures
        return lines[:_MOST_FAILURES] + ["sweep.json lists the rest."] * (
            len(lines) > _MOST_FAILURES
        )

    def table(self) -> TextTable:
        """A row for each point and policy, the best of each point first."""
        rows = [
            (point, label) for point, ranking in self.rankings.items() for label in ranking.order
        ]
        labels = [label for _, label in rows]
        columns = [
            Column(key, [point[number] for point, _ in rows], numeric=False)
            for number, key in enumerate(self.varied)
        ]
        columns.append(Column("policy", labels, numeric=False))
        kinds = kinds_in_full(self.about)
        columns.append(Column("kind", [kinds[label] for label in labels], numeric=False))
        if self.about["failures"]:
            seeds = [str(self._means[*point, label, self.score.key].seeds) for point, label in rows]
            columns.append(Column("seeds", seeds, "runs that finished"))
        for key in self.headline:
            estimates = [self._means[*point, label, key] for point, label in rows]
            columns.append(_column(self.measures[key], estimates))
        best = [label in self.rankings[point].leaders for point, label in rows]
        breaks = frozenset(row for row in range(1, len(rows)) if rows[row][0] != rows[row - 1][0])
        return TextTable(columns, labels, best, breaks)

    def _estimates(self, table: pl.DataFrame, keys: list[str], last: str) -> dict[Point, Estimate]:
        columns = [*self.varied, "policy", last, "n", "mean", "low", "high"]
        rows = table.filter(pl.col("measure").is_in(keys))[columns].iter_rows()
        return {row[:-4]: Estimate(*row[-4:]) for row in rows}

    def _ranking(self, point: Point) -> Ranking:
        found = {label: self.mean(point, label, self.score.key) for label in self.kinds}
        scores = {label: estimate.mean for label, estimate in found.items() if estimate}
        return Ranking(scores, self.score, self.higher_is_better, self.twins)

    def _winners(self) -> str:
        rankings, title = self.rankings, self.score.title
        if len(self.order) == 1:
            scores = [ranking.scores[self.order[0]] for ranking in rankings.values()]
            low, high = map(self.score.writer(scores), (min(scores), max(scores)))
            return f"The {title} of {self.order[0]} ranged from {low} to {high}."
        best = (
            f"{'highest' if self.higher_is_better else 'lowest'} mean {title.removeprefix('mean ')}"
        )
        wins: dict[str, list[Pair]] = {}
        for point, ranking in rankings.items():
            if len(ranking.leaders) == 1:
                wins.setdefault(ranking.order[0], []).append((point, ranking.order[:2]))
        clauses: list[str] = []
        for label, pairs in sorted(wins.items(), key=lambda won: -len(won[1])):
            at = f"at {len(pairs)}"
            if not clauses:
                at = f"had the {best} at {_of(len(pairs), len(rankings))}"
            clauses.append(f"{label} {at}{self._certainty(pairs)}")
        if tied := len(rankings) - sum(map(len, wins.values())):
            leaders = {
                label: None
                for ranking in rankings.values()
                if ranking.leaders[1:]
                for label in ranking.leaders
            }
            at = f"at {tied}" if clauses else f"for the {best} at {_of(tied, len(rankings))}"
            clauses.append(f"{listed(list(leaders))} tied {at}")
        sentence = f"{'; '.join(clauses)}."
        barren = sum(max(ranking.scores.values()) <= 0 for ranking in rankings.values())
        if barren and self.score.key == "revenue":
            sentence += f" No policy earned anything at {_of(barren, len(rankings))}."
        return sentence

    def _decentralizing(self, local: str, central: str) -> list[str]:
        twins = local, central
        pairs = [
            (at, twins) for at, ranking in self.rankings.items() if twins in ranking.finished_twins
        ]
        if not pairs:
            return []
        how = f": {local} against its twin {central}"
        if len(pairs) < len(self.rankings):
            how += f", at the {counted(len(pairs), 'point')} where both finished"
        if all(self.rankings[point].level(*twins) for point, _ in pairs):
            return [f"Going decentralized made no difference{how}."]
        scores = [[self.rankings[point].scores[label] for label in two] for point, two in pairs]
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
        return [f"Going decentralized {effect}{self._certainty(pairs)}{how}."]

    def _at_one_point(self, point: Point, ranking: Ranking) -> list[str]:
        lead = [(point, ranking.order[:2])] * (len(ranking.leaders) == 1)
        sentences = [winner(ranking).removesuffix(".") + self._certainty(lead) + "."]
        for twins in ranking.finished_twins:
            certainty = self._certainty([(point, twins)]) * (not ranking.level(*twins))
            sentences.append(decentralizing(ranking, *twins, certainty))
        return sentences

    def _certainty(self, pairs: Sequence[Pair]) -> str:
        """Says how many of the differences have a paired interval that leaves out zero."""
        found = [self.difference(point, *two) for point, two in pairs if len(two) == 2]
        if self.about["repeats"] == 1 or not found:
            return ""
        clear = sum(
            estimate.low > 0 or estimate.high < 0
            for estimate in found
            if estimate and estimate.low is not None and estimate.high is not None
        )
        if 0 < clear < len(pairs):
            return f" (clearly at {counted(clear, 'point')}; the rest may be chance)"
        return " (a clear difference)" if clear else " (which may be chance)"


def _of(count: int, points: int) -> str:
    if count == points:
        return "both points" if points == 2 else f"all {points} points"
    return f"{count} of {points} points"


def _column(measure: Measure, estimates: list[Estimate]) -> Column:
    write = measure.writer(estimate.mean for estimate in estimates)
    cells = [
        write(estimate.mean)
        + ("" if estimate.high is None else f" ± {write(estimate.high - estimate.mean)}")
        for estimate in estimates
    ]
    return Column(measure.title, cells, measure.meaning)
