"""The sentences and table of `edgeflock compare`: where each twin wins, and where they tie."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from edgeflock.records.sweep import SweepResult
from edgeflock.report.run import counted
from edgeflock.report.sweep import SweepFindings
from edgeflock.report.table import Column, TextTable
from edgeflock.scenario.keys.units import show_size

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
    def pair(self) -> tuple[str, str]:
        return self.decentralized, self.centralized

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
        self._means |= self._estimates(result.summary, ["busiest_node_bytes"], "measure")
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
        ]
        if not isinstance(self.about["settings"]["workload"]["requests"], int | None):
            notes.append(
                "Every seed replays the same requests, so the intervals say nothing about other "
                "days' traffic."
            )
        if any(lead.winner == "unclear" for lead in self.leads):
            notes.append("More seeds may settle a case that is unclear: raise --repeats.")
        if "per-request" in self.kinds.values() and "distance" in self.about["factors"]:
            notes.append("Control time delays no per-request cache, so those have no distances.")
        skipped = self.about["skipped"].items()
        return notes + [f"The factor {name} is left out: {why}" for name, why in skipped]

    def table(self) -> TextTable:
        """The verdicts, before the twins' scores, so that a narrow window shows them."""
        leads = self.leads
        cells = [f"{lead.lead:+z.1%}{lead.margin}" for lead in leads]
        return self._table(
            Column("lead", cells, "of the decentralized twin"),
            Column("winner", [lead.winner for lead in leads], numeric=False),
            *self._both(self.score.key, f"its mean {self.score.title.removeprefix('mean ')}"),
        )

    def details(self) -> TextTable:
        """What deciding cost each twin. A node's load is counted only where control takes time."""
        return self._table(
            *self._both("message_bytes", "the bytes of its messages in a run", "messages of "),
            *self._both(
                "busiest_node_bytes",
                "the most that one site, or the coordinator, sent and took in, summed over slots",
                "busiest node of ",
            ),
        )

    def _table(self, *columns: Column) -> TextTable:
        """A row for each pair and case, under the policy that won it or else the first twin."""
        leads = self.leads
        first = [Column("case", [lead.case for lead in leads], numeric=False)]
        if len(self.twins) > 1:
            first.append(Column("policy", [lead.decentralized for lead in leads], numeric=False))
        labels = [
            lead.centralized if lead.winner == "centralized" else lead.pair[0] for lead in leads
        ]
        breaks = (row for row in range(1, len(leads)) if leads[row].pair != leads[row - 1].pair)
        return TextTable([*first, *columns], labels, [False] * len(leads), frozenset(breaks))

    def _both(self, key: str, meaning: str, prefix: str = "") -> Iterator[Column]:
        """A column of a measure's means for each twin, if any case has that measure."""
        means = [
            [self.mean((lead.case,), label, key) for label in lead.pair] for lead in self.leads
        ]
        if found := [each.mean for two in means for each in two if each]:
            write = self.measures[key].writer(found)
            titles = ("decentralized", "centralized") if len(self.twins) > 1 else self.twins[0]
            for title, side in zip(titles, zip(*means, strict=True), strict=True):
                cells = [write(each.mean) if each else "-" for each in side]
                yield Column(prefix + title, cells, meaning)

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
        leads = [each for each in self.leads if each.pair == (local, central)]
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
            ours, theirs = (
                show_size(self._means[first.case, label, "message_bytes"].mean, in_bytes=True)
                for label in first.pair
            )
            yield f"To decide, {local} sends {ours} of messages in a run, and {central} {theirs}."
        for side, label in (("decentralized", local), ("centralized", central)):
            won = sorted(
                (lead for lead in leads if lead.winner == side), key=lambda it: -abs(it.lead)
            )
            each = "; ".join(f"{lead.case}, by {abs(lead.lead):.1%}{lead.margin}" for lead in won)
            if leads:
                wins = f"wins with {each}" if won else "wins in no changed case"
                yield f"{side.capitalize()} {label} {wins}."
        for winner, start in (("tie", "They tie"), ("unclear", "The seeds do not separate them")):
            if cases := [lead.case for lead in leads if lead.winner == winner]:
                yield f"{start} with {'; '.join(cases)}."
