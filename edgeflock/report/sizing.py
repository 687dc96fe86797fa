"""The sentences and table about the curves that `edgeflock size` measured."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from edgeflock.model.units import show_size
from edgeflock.records.sizing import TARGETS, TIMED_MEASURES
from edgeflock.report.kinds import kind_shown
from edgeflock.report.measures import Measure, measures_for, percent
from edgeflock.report.ranking import listed
from edgeflock.report.run import DEMAND, counted
from edgeflock.report.table import Column, TextTable

_TOTAL = Measure("total_cost", "total cost", "the bill plus the price of every site's capacity")


class SizingFindings:
    """What the terminal and the page say about capacity, from the content of size.json."""

    def __init__(self, about: Mapping[str, Any]) -> None:
        self.about = about
        self.kinds = {label: kind_shown(label, kind) for label, kind in about["kinds"].items()}
        self.points: dict[str, dict[float, dict[str, float]]] = {
            label: {point["capacity"]: point for point in curve}
            for label, curve in about["curves"].items()
        }
        self.measures = measures_for("traffic", about["sizes_in_bytes"]) | {_TOTAL.key: _TOTAL}
        keys = ["bill", *[_TOTAL.key] * bool(about["cheapest"]), "byte_hit_ratio", "mean_latency"]
        if any(TIMED_MEASURES[-1] in curve[0] for curve in about["curves"].values()):
            keys[-1:] = "mean_response_seconds", "p99_response_seconds"
        self.headline = list(dict.fromkeys([*keys, *about["targets"]]))

    def size(self, capacity: float) -> str:
        return show_size(capacity, self.about["sizes_in_bytes"])

    @property
    def extent(self) -> str:
        count = len(self.about["capacities"])
        capacities = "1 capacity" if count == 1 else f"{count} capacities"
        return f"{capacities} at each of {counted(self.about['sites'], 'site')}"

    @property
    def answer(self) -> list[str]:
        if not self.points:
            return ["No policy finished."]
        sentences = [*self._cheapest(), *self._least(), *self._savings()] or [*self._range()]
        if failed := len(self.about["failures"]):
            sentences.append(f"The curves leave out {counted(failed, 'failed run')}.")
        return sentences

    @property
    def notes(self) -> list[str]:
        about = self.about
        notes = [
            f"Every site has the same capacity. Each point is one run of "
            f"{counted(about['scored_slots'], 'scored slot')}, with seed "
            f"{about['settings']['run']['seed']}."
        ]
        if about["savings"]:
            notes.append("The capacity that gives the same bill is interpolated between points.")
        if {"centralized", "decentralized"} & set(self.kinds.values()):
            notes.append(DEMAND[about["demand"]])
            if about["objective"] != "traffic":
                notes.append(
                    f"The objective is {about['objective']}, so policies that place items once a "
                    "slot did not aim at the bill. Add --set objective.name=traffic for that."
                )
        return notes

    @property
    def failures(self) -> list[str]:
        """A line for each policy and error, however many capacities it struck."""
        sizes: dict[tuple[str, str], list[str]] = {}
        for failure in self.about["failures"]:
            sizes.setdefault((failure["policy"], failure["error"]), []).append(
                self.size(failure["capacity"])
            )
        return [
            f"{label} failed at capacity {listed(capacities)}: {error}"
            for (label, error), capacities in sizes.items()
        ]

    def table(self) -> TextTable:
        """A row for each capacity and policy, the lowest bill of each capacity first."""
        rows = sorted(
            (
                (at, label, point)
                for label, curve in self.points.items()
                for at, point in curve.items()
            ),
            key=lambda row: (row[0], row[2]["bill"]),
        )
        labels = [label for _, label, _ in rows]
        columns = [
            Column("capacity", [self.size(at) for at, _, _ in rows], numeric=False),
            Column("policy", labels, numeric=False),
        ]
        for measure in (self.measures[key] for key in self.headline):
            values = [point[measure.key] for _, _, point in rows]
            cells = list(map(measure.writer(values), values))
            columns.append(Column(measure.title, cells, measure.meaning))
        lowest = {at: point["bill"] for at, _, point in reversed(rows)}
        rivals = Counter(at for at, _, _ in rows)
        best = [rivals[at] > 1 and point["bill"] == lowest[at] for at, _, point in rows]
        breaks = (row for row in range(1, len(rows)) if rows[row][0] != rows[row - 1][0])
        return TextTable(columns, labels, best, frozenset(breaks if len(self.points) > 1 else ()))

    def _write(self, key: str, value: float) -> str:
        return self.measures[key].writer([value])(value)

    def _cheapest(self) -> Iterator[str]:
        if not (cheapest := self.about["cheapest"]):
            return
        label = min(cheapest, key=lambda label: self.points[label][cheapest[label]]["total_cost"])
        point, tried = self.points[label][cheapest[label]], list(self.points[label])
        write = partial(self._write, "bill")
        sentence = (
            f"The cheapest capacity tried is {self.size(point['capacity'])} a site, with {label}: "
            f"{write(point['total_cost'])} in all, of which {write(point['storage_cost'])} is for "
            "storage."
        )
        if point["capacity"] in (tried[0], tried[-1]):
            beyond = "larger" if point["capacity"] == tried[-1] else "smaller"
            sentence += f" No {beyond} one was tried, and one might be cheaper."
        yield sentence

    def _least(self) -> Iterator[str]:
        if not (least := self.about["least"]):
            return
        target = " and ".join(
            f"a {self.measures[key].title} of at {'least' if TARGETS[key] else 'most'} "
            + self._write(key, limit)
            for key, limit in self.about["targets"].items()
        )
        met = sorted((label for label in least if least[label] is not None), key=least.get)
        if not met:
            yield f"No capacity tried gives {target}."
            return
        each = ", ".join(f"{self.size(least[label])} with {label}" for label in met)
        missed = listed([label for label in least if label not in met])
        yield f"The least capacity tried that gives {target} is {each}." + (
            f" None gives it with {missed}." * bool(missed)
        )

    def _savings(self) -> Iterator[str]:
        for saving in self.about["savings"]:
            start = f"For the bill of {saving['against']} at {self.size(saving['capacity'])} a site"
            needs = f"{start}, {saving['policy']} needs {self.size(saving['needed'])}"
            if saving["saved"] > 0:
                less, least = (" or less", "at least ") if saving["at_least"] else ("", "")
                saved = percent(saving["saved"])
                yield f"{needs}{less}, which saves {least}{saved} of the storage."
            elif saving["at_least"]:
                yield f"{needs} or less. Try smaller capacities to see what it saves."
            else:
                yield f"{needs}, which saves no storage."

    def _range(self) -> Iterator[str]:
        for label, points in self.points.items():
            ends = (
                f"{self._write('bill', points[at]['bill'])} at {self.size(at)}"
                for at in dict.fromkeys((min(points), max(points)))
            )
            yield f"The bill of {label} is {' a site, and '.join(ends)} a site."
