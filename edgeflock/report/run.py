"""The sentences, table and notes about one run, made from its summary alone.

`RunFindings` ranks the policies by their score, and words three things: the answer (who won, what
twins show, what faults cost), a table, and the notes that qualify it. A measure gets a column only
if every policy has it; a figure that one policy noted becomes a note. The terminal and the page
both print from here, so they cannot disagree.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from edgeflock.model.units import show_size
from edgeflock.report.kinds import (
    caches_alone,
    kind_shown,
    kinds_in_full,
    ranked_by_bill,
    uses_demand,
)
from edgeflock.report.measures import (
    Measure,
    headline_for,
    latency_is_free,
    measures_for,
    messages_are_priced,
    percent,
)
from edgeflock.report.ranking import Ranking, answer, listed
from edgeflock.report.table import Column, TextTable

DEMAND = {
    "forecast": "Demand was forecast: policies saw only earlier slots' requests.",
    "observed": "Demand was observed: policies saw each slot's requests before placing items, "
    "which no deployment can.",
}
BY_BILL = (
    "These caches are ranked by their bill. The scenario's objective, revenue, charges for every "
    "fill and for no miss, and so says nothing of them."
)
_RESPONSE = ("mean_response_seconds", "p99_response_seconds")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class RunFindings:
    """What the terminal and the page say about one run."""

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self.summary = summary
        self.totals: dict[str, dict[str, float]] = summary["policies"]
        self.kinds = {label: kind_shown(label, kind) for label, kind in summary["kinds"].items()}
        self._by_bill = ranked_by_bill(summary)
        self.objective: str = "traffic" if self._by_bill else summary["objective"]
        """The one by which the policies are ranked."""
        self.measures = measures_for(
            self.objective,
            summary["sizes_in_bytes"],
            self._by_bill or latency_is_free(summary),
            messages_are_priced(summary) and not self._by_bill,
        )
        self._ranked = "bill" if self._by_bill else "score"
        self.score = self.measures["score"]
        scores = {label: totals[self._ranked] for label, totals in self.totals.items()}
        higher_is_better = summary["higher_is_better"] and not self._by_bill
        self.ranking = Ranking(scores, self.score, higher_is_better, summary.get("twins", ()))
        self.left_out = {"revenue", "share_of_bound"} if caches_alone(summary) else set()
        """The measures that mean nothing for these policies."""
        headline = headline_for(self.objective, self.score)
        self.timed = self._measured(_RESPONSE[0])
        if self.timed:
            at = headline.index("mean_latency")
            headline[at : at + 1] = _RESPONSE
            headline.remove("decide_seconds")
        self.headline = [key for key in headline if key not in self.left_out]
        self.without_faults: dict[str, dict[str, float]] = summary.get("without_faults") or {}
        self.warmup: int = summary.get("settings", {}).get("run", {}).get("warmup") or 0

    @property
    def charted(self) -> list[str]:
        """The keys of the measures that are drawn over time."""
        keys = [self.score.key, "revenue", "hit_ratio"]
        if self.objective == "traffic":
            keys = ["bill", self.score.key, "hit_ratio", "mean_latency"]
        if self.timed:
            keys = [_RESPONSE[0], *(key for key in keys if key != "mean_latency")]
        return [key for key in dict.fromkeys(keys) if key not in self.left_out]

    @property
    def extent(self) -> str:
        counts = [counted(self.summary[f"{noun}s"], noun) for noun in ("site", "item", "slot")]
        for totals in list(self.totals.values())[:1]:
            counts.append(counted(int(totals["requests"]), "request"))
        return ", ".join(counts)

    @property
    def answer(self) -> list[str]:
        failed = list(self.summary["failures"]) if self.totals else []
        left_out = f"{listed(failed)} failed, and {'are' if len(failed) > 1 else 'is'} left out."
        findings = answer(self.ranking) + self._fault_cost() + self._overloads()
        return findings + [left_out] * bool(failed)

    def _overloads(self) -> list[str]:
        sentences = []
        for label, found in self.summary.get("overloads", {}).items():
            others = f", and then {counted(found['links'] - 1, 'more link')}" * (found["links"] > 1)
            when = f"at {found['at']:,.1f} s"
            sentences.append(f"Under {label}, {found['first']} became overloaded {when}{others}.")
        return sentences

    def _fault_cost(self) -> list[str]:
        """What the faults did to each score, against the same run without them; the worst first."""
        scores, sign = self.ranking.scores, 1 if self.ranking.higher_is_better else -1
        calm = {label: totals[self._ranked] for label, totals in self.without_faults.items()}
        effects, unharmed = [], []
        for label in sorted(calm, key=lambda k: sign * (scores[k] - calm[k]) / (abs(calm[k]) or 1)):
            pair = replace(self.ranking, scores={"with": scores[label], "without": calm[label]})
            if pair.level("with", "without"):
                unharmed.append(label)
            else:
                way = "higher" if scores[label] > calm[label] else "lower"
                effects.append(f"{pair.margin('with', 'without')} {way} for {label}")
        effects += [f"the same for {listed(unharmed)}"] * bool(unharmed)
        start = f"Against the same run without faults, the {self.score.title} was"
        return [f"{start} {', '.join(effects)}."] if effects else []

    def table(self, keys: Iterable[str]) -> TextTable:
        """The policies, best first, with their kinds and those of `keys` that the run has."""
        order, leaders = self.ranking.order, self.ranking.leaders
        kinds = kinds_in_full(self.summary)
        columns = [
            Column("policy", order, numeric=False),
            Column("kind", [kinds[label] for label in order], numeric=False),
        ]
        for measure in (self.measures[key] for key in keys):
            if self._measured(measure.key):
                values = [self.totals[label][measure.key] for label in order]
                cells = list(map(measure.writer(values), values))
                if measure.key == "share_of_bound":
                    cells = [
                        "n/a" if self.kinds[label] == "per-request" else cell
                        for label, cell in zip(order, cells, strict=True)
                    ]
                columns.append(Column(measure.title, cells, measure.meaning))
        return TextTable(columns, order, [label in leaders for label in order])

    @property
    def notes(self) -> list[str]:
        """What a reader must know in order to trust the table."""
        notes = [DEMAND[self.summary["demand"]]] * uses_demand(self.summary)
        notes += [BY_BILL] * self._by_bill
        if cache := self.summary.get("logged_cache"):
            of_bytes = cache["byte_hit_ratio"]
            notes.append(
                f"By the log's own account, the cache that wrote it hit {cache['hit_ratio']:.1%} "
                f"of {cache['requests']:,} of these requests"
                + ("" if of_bytes is None else f", and {of_bytes:.1%} of their bytes")
                + ". Its size and its expiry rules may differ from this scenario's."
            )
        talked = any(totals.get("busiest_node_bytes") for totals in self.totals.values())
        if self._measured("control_seconds") and (talked or not self.timed):
            notes.append(self._control_note())
        if self.warmup:
            notes.append(f"The totals leave out a warm-up of {counted(self.warmup, 'slot')}.")
        if (bound := self.summary["bound"]) and "bill" in bound:
            bill = self.measures["bill"].writer([bound["bill"]])(bound["bill"])
            notes.append(
                f"No policy can be billed less than {bill}, even knowing every request "
                f"({bound['method']})."
            )
        elif bound:
            revenue = self.measures["revenue"].writer([bound["revenue"]])(bound["revenue"])
            notes.append(
                f"The bound is {revenue} ({bound['method']}): no policy that places items once "
                "a slot can earn more, even knowing every request."
                + " It does not bind per-request caches."
                * ("per-request" in self.kinds.values())
            )
        if self.score.key == "revenue" and any(
            self.kinds[label] == "per-request" and totals["revenue"] < 0
            for label, totals in self.totals.items()
        ):
            notes.append(
                "Revenue charges for every fill and for no miss, so a per-request cache can "
                "make a loss. Compare it by the bill."
            )
        for label, totals in self.totals.items():
            notes += [
                _note(label, key, value)
                for key, value in totals.items()
                if value and not self._measured(key)
            ]
            if totals.get("unserved"):
                notes.append(
                    f"{label} left {counted(round(totals['unserved']), 'request')} unserved."
                )
        return notes

    @property
    def failures(self) -> list[str]:
        return [
            f"{label} failed in slot {failure['slot']}: {failure['error']}"
            for label, failure in self.summary["failures"].items()
        ]

    def _control_note(self) -> str:
        slots = self.summary["slots"] - self.warmup
        each = ", ".join(
            f"{totals['control_seconds'] / slots:.3g} s and "
            f"{show_size(totals['busiest_node_bytes'] / slots, in_bytes=True)} for {label}"
            for label, totals in self.totals.items()
            if totals["busiest_node_bytes"]
        )
        unaffected = "per-request" in self.kinds.values() and not self.timed
        return (
            "Control took time. In a mean slot, the wait for the last change and the messages of "
            f"the busiest node came to {each or 'nothing'}."
        ) + " No per-request cache was delayed by it." * unaffected

    def _measured(self, key: str) -> bool:
        """False for a figure that one policy noted, even under the name of a measure."""
        having = [key in totals for totals in self.totals.values()]
        return key in self.measures and bool(having) and all(having)


def _note(label: str, key: str, value: float) -> str:
    if key == "gap":
        gap = f"was {percent(value)}" if math.isfinite(value) else "is unknown"
        return f"{label} stopped short of a proven optimum: its largest remaining gap {gap}."
    written = Measure(key, key, "", "count").writer([value])(value)
    return f"{label}: {key.replace('_', ' ')} reached {written} in a slot."
