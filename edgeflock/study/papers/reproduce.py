"""Runs a paper's experiments as sweeps, and puts the published figures beside the results."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from edgeflock.model.errors import InputError
from edgeflock.records import folder
from edgeflock.records.storage import write_json
from edgeflock.records.sweep import FORMAT, PUBLISHED, SweepResult, write_table
from edgeflock.scenario import Scenario, load
from edgeflock.study.papers import Effort, Experiment, Paper, paper_named
from edgeflock.study.papers.charts import charts_of
from edgeflock.study.papers.figures import Figure, Samples, compare, mean, samples
from edgeflock.study.rent import rent
from edgeflock.study.request import command_line
from edgeflock.study.run import Options
from edgeflock.study.runner import ProgressListener
from edgeflock.study.sweep import Workers, sweep_in
from edgeflock.study.sweep.design import Design, design
from edgeflock.study.sweep.vary import as_toml

FIGURES = "figures.csv"
_SLOTS = "workload.slots"

Means = dict[str, dict[str, dict[str, float | None]]]
"""By measure, point and policy."""


@dataclass(frozen=True)
class Findings:
    """What came of one set."""

    name: str
    title: str
    finding: str
    extent: str
    """Its repeats and slots, and the paper's where they differ."""
    demand: str
    key: str
    """What the points are values of."""
    means: Means
    figures: list[Figure]
    failures: list[str] = field(default_factory=list)
    gap: float = 0.0
    """The largest that an exact policy had left when its time ran out."""
    differs: str | None = None


@dataclass(frozen=True)
class _Set:
    experiment: Experiment
    scenario: Scenario
    extent: str
    sweeps: dict[str, tuple[dict[str, Any], Design]]
    """By mode: the arguments of `edgeflock sweep` that do the same, and the design."""


class Reproduction:
    """Lays out and checks every set before any is run. `request` has the command's arguments."""

    def __init__(self, request: Mapping[str, Any]) -> None:
        self.paper = paper_named(request["paper"])
        self.skipped: list[str] = []
        self._request = request
        self._sets = []
        for experiment in self.paper.chosen(only := request.get("only", [])):
            try:
                self._sets.append(_lay_out(self.paper, experiment, request))
            except InputError as error:
                if not experiment.needs:
                    raise
                lack = f"Set {experiment.name} needs {experiment.needs}"
                if only:
                    raise InputError(f"{lack}. {error}") from None
                self.skipped.append(f"{lack}, and was skipped.")

    def run(
        self,
        path: Path,
        workers: Workers,
        options: Options,
        watching: Callable[[str, int], AbstractContextManager[ProgressListener]],
    ) -> Iterator[Findings]:
        """Yields each set as it ends. Each sweep gets a folder in `path`."""
        inputs = [
            [prepared.experiment.name, prepared.scenario.fingerprint]
            + [planned.inputs for _, planned in prepared.sweeps.values()]
            for prepared in self._sets
        ]
        manifest = {"inputs": inputs, "code": [], "request": self._request}
        rows = []
        with folder.claimed(path, manifest, options.resume, folder.PAPER_MANIFEST):
            for prepared in self._sets:
                results = {}
                for mode, (request, planned) in prepared.sweeps.items():
                    name = "-".join(filter(None, ["set", prepared.experiment.name, mode]))
                    title = f"{self.paper.source}, {name}: {prepared.experiment.title}"
                    with watching(name, planned.runs) as watcher:
                        line = command_line(request)
                        how = replace(options, request=request, command=line, watcher=watcher)
                        unreported = replace(how, kept=False)
                        results[mode] = sweep_in(path / name, planned, workers, unreported, title)
                show = {name: self.paper.measures[name] for name in prepared.experiment.show}
                found = {name: samples(measure, results) for name, measure in show.items()}
                findings = _findings(self.paper, prepared, results, found)
                charts = list(charts_of(self.paper, prepared.experiment, found, results))
                for result in results.values():
                    _publish(result, findings, charts, options.kept)
                rows += [[findings.name, *figure] for figure in findings.figures]
                yield findings
            write_table(path / FIGURES, ["set", *Figure._fields], rows)


def _publish(
    result: SweepResult, findings: Findings, charts: list[dict[str, Any]], report: bool
) -> None:
    """Writes what the sweep's page shows of the paper. A set's modes each get all of it."""
    assert result.folder
    said = {key: getattr(findings, key) for key in ("finding", "extent", "differs", "key")}
    figures = [figure._asdict() for figure in findings.figures]
    write_json(
        result.folder / PUBLISHED, {"format": FORMAT, **said, "figures": figures, "charts": charts}
    )
    if report:
        from edgeflock.report import write_report

        write_report(result.folder)


def _lay_out(paper: Paper, experiment: Experiment, given: Mapping[str, Any]) -> _Set:
    full = experiment.full or paper.full
    effort = full if given.get("full") else experiment.quick or paper.quick
    changes = _changes({_SLOTS: effort.slots} if effort.slots else {}, experiment.change)
    common = {name: given[name] for name in ("seed", "data") if name in given}
    common |= {"scenario": paper.scenario, "repeats": given.get("repeats", effort.repeats)}
    common |= {"policy": experiment.policies or paper.policies}
    shown = [paper.measures[name] for name in experiment.show]
    slotted = (measure for measure in shown if measure.peak or experiment.over_time)
    by_slot = tuple(dict.fromkeys(name for measure in slotted for name in measure.columns))
    sweeps = {}
    for mode, more in (experiment.modes or {"": {}}).items():
        request: dict[str, Any] = common | {
            "set": [*changes, *_changes(more), *given.get("set", [])]
        }
        scenario = load(paper.scenario, request["set"], given.get("data"), given.get("seed"))
        slots = scenario.workload.slots
        request["vary"] = [
            f"{key}={','.join(str(v) for v in values if key != _SLOTS or v <= slots) or slots}"
            for key, values in experiment.vary.items()
        ]
        if not experiment.rent:
            planned = design(scenario, request["vary"], request["repeats"], request["policy"])
            variants = [variant._replace(by_slot=by_slot) for variant in planned.variants]
            sweeps[mode] = request, replace(planned, variants=variants)
    ours = Effort(repeats=common["repeats"], slots=full.slots and slots)
    extent = _extent(ours) + ("" if ours == full else f", where the paper has {_extent(full)}")
    return _Set(experiment, scenario, extent, sweeps)


def _changes(*tables: Mapping[str, object]) -> list[str]:
    return [f"{key}={as_toml(value)}" for table in tables for key, value in table.items()]


def _extent(effort: Effort) -> str:
    counts = ((effort.repeats, "repeat"), (effort.slots, "slot"))
    return " of ".join(f"{count} {noun}{'s' * (count > 1)}" for count, noun in counts if count)


def _findings(
    paper: Paper, prepared: _Set, results: Mapping[str, SweepResult], found: Mapping[str, Samples]
) -> Findings:
    experiment, demand = prepared.experiment, prepared.scenario.settings.run.demand
    heading = experiment.name, experiment.title, experiment.finding, prepared.extent, demand
    if renting := experiment.rent:
        rental = rent(
            prepared.scenario.world, prepared.scenario.workload, None, renting.demand_share
        )
        revenue: dict[str, dict[str, float | None]] = {
            f"{offer.megabytes:g}": {"min-delay": offer.revenue, "mfu": offer.mfu_revenue}
            for offer in rental.offers
        }
        best = Figure("megabytes rented", renting.paper, rental.best.megabytes, None, None, 1)
        return Findings(*heading, "megabytes", {"revenue": revenue}, [best])
    key = next(iter(experiment.vary), "mode" if experiment.modes else "")
    means = {
        name: {point: {p: mean(v) for p, v in values.items()} for point, values in points.items()}
        for name, points in found.items()
    }
    figures = [
        f
        for each in experiment.figures
        for f in compare(each, found[each.measure], key, paper.measures[each.measure].peak)
    ]
    failures = [failure for result in results.values() for failure in result.failures]
    gap = max(result.gap for result in results.values())
    return Findings(*heading, key, means, figures, failures, gap, experiment.differs)
