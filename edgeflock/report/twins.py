"""The sentences and table of `edgeflock compare`: where each twin wins, and where they tie."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from edgeflock.model.units import show_size
from edgeflock.records.sweep import RIVALS, SweepResult, is_sweep, slots_of
from edgeflock.records.trial import FOLLOWING_LOOK, Interval, PairedScores, Trial, Winner
from edgeflock.report.kinds import kinds_in_full
from edgeflock.report.ranking import listed
from edgeflock.report.run import counted
from edgeflock.report.sweep import SweepFindings
from edgeflock.report.table import Column, TextTable
from edgeflock.report.tilts import tilts_for

_MOST_LISTED = 6
Scores = dict[tuple[str, ...], dict[int, float]]
"""By the varied keys' values and the policy, and then by seed."""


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
    extreme: bool = False
    follows: bool = False
    """Whether it also rests on the seeds of the scenario as given."""

    @property
    def pair(self) -> tuple[str, str]:
        return self.decentralized, self.centralized

    @property
    def margin(self) -> str:
        return "" if self.high is None else f" ± {self.high - self.lead:.1%}"

    @property
    def title(self) -> str:
        return self.case + " (extreme)" * self.extreme


class TwinFindings(SweepFindings):
    """What the terminal and the page say about a sweep of twins over named cases."""

    def __init__(self, result: SweepResult) -> None:
        super().__init__(result)
        about = self.about
        self._means |= self._estimates(result.summary, ["score", "busiest_node_bytes"], "measure")
        # A comparison that records no trial had one look, and no correction for its cases.
        self.trial = Trial(**about.get("trial", {"looks": [about["repeats"]]}))
        self.slots = slots_of(result)
        self.measure = replace(self.score, key="score", per_request=False)
        """What the leads are in. It is the score also in cases that put a price on messages."""
        # Before the clock, nothing delayed a per-request cache, so those ties were no findings.
        undelayed = () if "trial" in about else about["factors"].get("distance", ())
        scores = _scores(result)
        self.leads = [
            lead
            for local, central in self.twins
            for case in self.varied["case"]
            if not (self.kinds[local] == "per-request" and case in undelayed)
            if (lead := self._lead(scores, case, local, central))
        ]

    @property
    def extent(self) -> str:
        seeds = sorted(lead.seeds for lead in self.leads) or [0]
        least = f"{seeds[0]} to " * (seeds[0] < seeds[-1])
        return f"{counted(len(self.varied['case']), 'case')}, {least}{counted(seeds[-1], 'seed')}"

    @property
    def answer(self) -> list[str]:
        sentences = [sentence for pair in self.twins for sentence in self._about_pair(*pair)]
        sentences += self._best_of_each_kind()
        if failed := len(self.about["failures"]):
            sentences.append(f"The means leave out {counted(failed, 'failed run')}.")
        return sentences

    @property
    def tilts(self) -> list[tuple[str, str]]:
        """What differs between the twins besides where they decide, and whom it favours."""
        kinds = [self.kinds[local] for local, _ in self.twins]
        return tilts_for(self.about["factors"], kinds) if "trial" in self.about else []

    @property
    def brief_notes(self) -> list[str]:
        """For the terminal, which has no room for the tilts."""
        return self.notes + ["The report lists where the trial is not level."] * bool(self.tilts)

    @property
    def notes(self) -> list[str]:
        notes = [
            f"The lead is how much better the decentralized twin's {self.score.title} was, in "
            "percent of the centralized twin's mean, ± half its Student-t interval, paired by "
            f"seed. Twins tie where the whole interval is within {100 * self.trial.tie:g}% of "
            "zero. Otherwise one wins where it leaves out zero.",
            self._method(),
            *self.demand_note,
            *self._about_cases(),
        ]
        if not isinstance(self.about["settings"]["workload"]["requests"], int | None):
            notes.append(
                "Every seed replays the same requests, so the intervals say nothing about other "
                "days' traffic."
            )
        if any(lead.follows for lead in self.leads):
            notes.append(
                f"* Over {FOLLOWING_LOOK} seeds this case's lead hardly differed from that of the "
                "scenario as given. So it is that lead, from all its seeds, plus the difference."
            )
        if any(lead.winner == "unclear" for lead in self.leads):
            option = "--budget" if len(self.trial.looks) > 1 else "--repeats"
            notes.append(f"More seeds may settle a case that is unclear: raise {option}.")
        skipped = self.about["skipped"].items()
        return notes + [f"The factor {name} is left out: {why}" for name, why in skipped]

    def _method(self) -> str:
        looks, tests = self.trial.looks, counted(self.trial.tests, "case")
        if "trial" not in self.about:
            return (
                "Each interval is at 95%, with no correction for the number of cases. The "
                "coordinator of that release sent no lost order again, which favours the sites."
            )
        if len(looks) == 1:
            return f"The intervals are widened so that those of all {tests} hold together at 95%."
        most = self.trial.all_looks[-1]
        further = f", and the scenario as given by {most}" if most > looks[-1] else ""
        return (
            f"A changed case stops once it is settled, after {', '.join(map(str, looks[:-1]))} or "
            f"{looks[-1]} seeds{further}. The intervals are widened so that they hold together "
            f"at 95%, over all those looks at all {tests}. Stopping early makes a win look a "
            "little larger."
        )

    def _about_cases(self) -> Iterator[str]:
        about, factors = self.about, self.about["factors"]
        if about.get("extreme"):
            yield "An extreme case is worse than a working network should ever be."
        if about.get("by_bill"):
            yield "Revenue says nothing of per-request caches, so the objective is traffic."
        if "price" in factors:
            yield (
                "A message price is a multiple of the origin's price for as many bytes, and "
                "counts in the score. Plain sizes are taken for megabytes."
            )
        if timed := [name for name in ("distance", "links", "slot") if name in factors]:
            if "trial" in about:
                yield (
                    f"Under {listed(timed)}, deciding takes time. Unless a case says otherwise, a "
                    f"mean link takes {about['link_time']} and the coordinator is "
                    f"{about['coordinator_time']} away, one way."
                    + " A short slot has the requests of a full one."
                    * ("slot" in timed)
                )
            if "per-request" in self.kinds.values() and not about.get("clock"):
                yield "Only the clock delays a per-request cache, so those have no such cases."

    def table(self) -> TextTable:
        """The verdicts, before the twins' scores, so that a narrow window shows them."""
        leads = self.leads
        cells = [f"{lead.lead:+z.1%}{lead.margin}" for lead in leads]
        seeds = [f"{lead.seeds}{'*' * lead.follows}" for lead in leads]
        return self._table(
            Column("lead", cells, "of the decentralized twin"),
            Column("winner", [lead.winner for lead in leads], numeric=False),
            Column("seeds", seeds, "that the case was given"),
            *self._both("score", f"its mean {self.score.title.removeprefix('mean ')}"),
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
        first = [Column("case", [lead.title for lead in leads], numeric=False)]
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

    def _lead(self, scores: Scores, case: str, local: str, central: str) -> Lead | None:
        first = self.varied["case"][0]
        own, given = (
            _paired(scores.get((name, local), {}), scores.get((name, central), {}))
            for name in (case, first)
        )
        if not own.ours:
            return None
        failures = (run for run in self.about["failures"] if run["policy"] in (local, central))
        failed = {run["point"]["case"] for run in failures}
        base = None if case == first or {case, first} & failed else given
        interval, winner, follows = self.trial.verdict(own, base, self.higher_is_better)
        if case in failed and "trial" in self.about:
            winner = "unclear"  # The seeds that are left may be the easy ones.
        extreme = case in self.about.get("extreme", ())
        return Lead(case, local, central, len(own.ours), *interval, winner, extreme, follows)

    def _about_pair(self, local: str, central: str) -> Iterator[str]:
        leads = [lead for lead in self.leads if lead.pair == (local, central)]
        if not leads:
            yield f"{local} and {central} never both finished."
            return
        if leads[0].case == self.varied["case"][0]:
            yield from self._as_given(leads.pop(0))
        # The map's crossings are left to the map, unless a side wins nothing else.
        grid = self.about.get("map") or {"cases": [], "rows": [], "columns": []}
        crossed = {case for row in grid["cases"] for case in row} - {
            *grid["rows"],
            *grid["columns"],
        }
        for side, label in (("decentralized", local), ("centralized", central)) if leads else ():
            won = [lead for lead in leads if lead.winner == side]
            won.sort(key=lambda lead: -abs(lead.lead))
            named = [lead for lead in won if lead.case not in crossed] or won
            each = [f"{lead.title}, by {abs(lead.lead):.1%}{lead.margin}" for lead in named]
            if more := len(won) - len(named):
                each.append(f"and in {counted(more, 'more cell')} of the map")
            wins = f"wins with {'; '.join(each)}" if won else "wins in no changed case"
            yield f"{side.capitalize()} {label} {wins}."
        for winner, start in (("tie", "They tie"), ("unclear", "The seeds do not separate them")):
            cases = [lead.title for lead in leads if lead.winner == winner]
            if len(cases) > _MOST_LISTED:
                yield f"{start} in {len(cases)} changed cases."
            elif cases:
                yield f"{start} with {'; '.join(cases)}."

    def _as_given(self, first: Lead) -> Iterator[str]:
        local, central = first.pair
        by, lead = f"by {abs(first.lead):.1%}{first.margin}", f"{first.lead:+z.1%}{first.margin}"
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

    def _best_of_each_kind(self) -> Iterator[str]:
        """The twins and their rivals on the scenario as given, if those were played."""
        if not (folder := self._result.folder) or not is_sweep(folder / RIVALS):
            return
        rivals = SweepResult.read(folder / RIVALS)
        scores, kinds = _scores(rivals), kinds_in_full(rivals.about)
        whole = [label for (label,), each in scores.items() if len(each) == rivals.about["repeats"]]
        whole.sort(key=lambda label: fmean(scores[label,].values()), reverse=self.higher_is_better)
        central = next((label for label in whole if kinds[label].startswith("centralized")), None)
        local = next((label for label in whole if not kinds[label].startswith("centralized")), None)
        if local and central:
            ours, theirs = _paired(scores[local,], scores[central,])
            lead = Trial([len(ours)]).interval(ours, theirs, self.higher_is_better)
            yield (
                f"Of {len(whole)} policies on the scenario as given, the best with a coordinator "
                f"is {central}, and the best without is {local}, whose lead is {_written(lead)} "
                f"({counted(len(ours), 'seed')}; a plain 95% interval)."
            )


def _scores(result: SweepResult) -> Scores:
    scores: Scores = {}
    if "score" in result.runs:
        for *place, seed, score in result.runs[*result.keys, "policy", "seed", "score"].iter_rows():
            scores.setdefault(tuple(place), {})[seed] = score
    return scores


def _paired(ours: dict[int, float], theirs: dict[int, float]) -> PairedScores:
    seeds = sorted(ours.keys() & theirs.keys())
    return PairedScores([ours[seed] for seed in seeds], [theirs[seed] for seed in seeds])


def _written(interval: Interval) -> str:
    margin = "" if interval.high is None else f" ± {interval.high - interval.lead:.1%}"
    return f"{interval.lead:+z.1%}{margin}"
