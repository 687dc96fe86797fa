"""The sentences and table of `edgeflock compare`: where each twin wins, and where they tie."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from edgeflock.records.sweep import SweepResult
from edgeflock.report.run import counted
from edgeflock.report.sweep import SweepFindings
from edgeflock.report.table import Column, Table

TIE = 0.005
"""Twins tie where the whole interval of the lead is within this share of zero."""
Winner = Literal["decentralized", "centralized", "tie", "unclear"]


class Lead(NamedTuple):
    """How much better the decentralized twin scored in one case, as a share of the other's mean."""

    case: str
    decentralized: str
    centralized: str
    seeds: int
    lead: float
    low: float | None
    high: float | None
    winner: Winner

    @property
    def margin(self) -> str:
        return "" if self.high is None else f" ± {self.high - self.lead:.1%}"


def winner_of(low: float | None, high: float | None) -> Winner:
    """Who wins, given the ends of the 95% interval of the decentralized twin's lead."""
    if low is None or high is None:
        return "unclear"
    if low >= -TIE and high <= TIE:
        return "tie"
    return "decentralized" if low > 0 else "centralized" if high < 0 else "unclear"


class TwinFindings(SweepFindings):
    """What the terminal and the page say about a sweep of twins over named cases."""

    def __init__(self, result: SweepResult) -> None:
        super().__init__(result)
        distances = self.about["factors"].get("distance", ())
        self.leads = [
            lead
            for local, central in self.twins
            for case in self.varied["case"]
            # A tie that the emulation cannot break would be no finding.
            if not (self.kinds[local] == "per-request" and case in distances)
            if (lead := self._lead(case, local, central))
        ]

    @property
    def extent(self) -> str:
        cases = counted(len(self.varied["case"]), "case")
        return f"{cases}, {counted(self.about['repeats'], 'seed')}"

    @property
    def answer(self) -> list[str]:
        sentences = [sentence for pair in self.twins for sentence in self._about_pair(*pair)]
        if failed := len(self.about["failures"]):
            sentences.append(f"The means leave out {counted(failed, 'failed run')}.")
        return sentences

    @property
    def notes(self) -> list[str]:
        notes = [
            f"The lead is how much better the decentralized twin's {self.score.title} was, in "
            "percent of the centralized twin's mean, ± half its Student-t 95% interval, paired by "
            "seed. Each case changes one thing in the scenario as given.",
            f"Twins tie where the whole interval is within {TIE:.1%} of zero. Otherwise one wins "
            "where it leaves out zero. No correction is made for the number of cases.",
            super().notes[0],
        ]
        if not isinstance(self.about["settings"]["workload"]["requests"], int | None):
            notes.append(
                "Every seed replays the same requests, so the intervals say nothing about other "
                "days' traffic."
            )
        if "per-request" in self.kinds.values() and "distance" in self.about["factors"]:
            notes.append("Control time delays no per-request cache, so those have no distances.")
        skipped = self.about["skipped"].items()
        return notes + [f"The factor {name} is left out: {why}" for name, why in skipped]

    def table(self) -> Table:
        """A row for each pair and case, under the policy that won it or else the first twin."""
        leads, several = self.leads, len(self.twins) > 1
        columns = [Column("case", [its.case for its in leads], numeric=False)]
        if several:
            columns.append(Column("policy", [its.decentralized for its in leads], numeric=False))
        means = [
            [self._means[its.case, label, self.score.key].mean for label in its[1:3]]
            for its in leads
        ]
        write = self.score.writer(mean for two in means for mean in two)
        for side, title in enumerate(
            ("decentralized", "centralized") if several else self.twins[0]
        ):
            meaning = f"its mean {self.score.title.removeprefix('mean ')}"
            columns.append(Column(title, [write(two[side]) for two in means], meaning))
        cells = [f"{its.lead:+z.1%}{its.margin}" for its in leads]
        columns.append(Column("lead", cells, "of the decentralized twin"))
        columns.append(Column("winner", [its.winner for its in leads], numeric=False))
        labels = [its[2 if its.winner == "centralized" else 1] for its in leads]
        breaks = (row for row in range(1, len(leads)) if leads[row][1:3] != leads[row - 1][1:3])
        return Table(columns, labels, [False] * len(leads), frozenset(breaks))

    def _lead(self, case: str, local: str, central: str) -> Lead | None:
        if not (difference := self.difference((case,), local, central)):
            return None
        ours, theirs = (self._means[case, label, self.score.key].mean for label in (local, central))
        scale = (1 if self.higher_is_better else -1) / (abs(theirs) or abs(ours) or 1)
        low = high = None
        if difference.low is not None and difference.high is not None:
            low, high = sorted((difference.low * scale, difference.high * scale))
        lead = difference.mean * scale
        return Lead(case, local, central, difference.seeds, lead, low, high, winner_of(low, high))

    def _about_pair(self, local: str, central: str) -> Iterator[str]:
        leads = [its for its in self.leads if its[1:3] == (local, central)]
        if not leads:
            yield f"{local} and {central} never both finished."
            return
        if (first := leads[0]).case == self.varied["case"][0]:
            leads, by = leads[1:], f"by {abs(first.lead):.1%}{first.margin}"
            lead = f"{first.lead:+z.1%}{first.margin}"
            outcomes = {
                "decentralized": f"decentralized {local} beats its twin {central} {by}",
                "centralized": f"centralized {central} beats its twin {local} {by}",
                "tie": f"{local} and its centralized twin {central} tie ({lead})",
                "unclear": f"the seeds do not separate {local} from its twin {central} ({lead})",
            }
            yield f"In the scenario as given, {outcomes[first.winner]}."
        for side, label in (("decentralized", local), ("centralized", central)):
            won = sorted((its for its in leads if its.winner == side), key=lambda it: -abs(it.lead))
            each = "; ".join(f"{its.case}, by {abs(its.lead):.1%}{its.margin}" for its in won)
            if leads:
                wins = f"wins with {each}" if won else "wins in no changed case"
                yield f"{side.capitalize()} {label} {wins}."
        for winner, start in (("tie", "They tie"), ("unclear", "The seeds do not separate them")):
            if cases := [its.case for its in leads if its.winner == winner]:
                yield f"{start} with {'; '.join(cases)}."
