"""`edgeflock compare`: a trial of twins, over the conditions that should separate them.

`comparison` lays it out as a sweep whose one key is the case, with a `Trial` that gives each case
only the seeds that settle it. `compare_in` plays that, and then a small sweep of other policies on
the scenario as given, since a coordinator need not run the twin.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable_errors
from edgeflock.records import folder
from edgeflock.records.storage import write_json
from edgeflock.records.sweep import RIVALS, SweepResult, is_complete
from edgeflock.records.trial import BUDGET, TIE, Trial
from edgeflock.scenario import Scenario
from edgeflock.study.compare.cases import AS_GIVEN, Cases, cases_for
from edgeflock.study.compare.factors import can_have_clock
from edgeflock.study.compare.levels import coordinator_seconds, duration, link_seconds
from edgeflock.study.compare.twins import own_with_twins, with_rivals, with_twins
from edgeflock.study.registry import kind_of
from edgeflock.study.run import Options
from edgeflock.study.runner import ProgressListener
from edgeflock.study.sweep import Workers, manifest_of, sweep_in
from edgeflock.study.sweep.design import Case, Contest, Design, design, design_cases

MOST_RIVAL_SEEDS = 12


def comparison(
    scenario: Scenario,
    policies: Sequence[str] | None = None,
    factors: Iterable[str] | None = None,
    repeats: int | None = None,
    *,
    budget: int = BUDGET,
    tie: float = TIE,
    axes: Sequence[str] | None = None,
) -> Design:
    """The scenario as given, and then with its factors changed. `axes` are those of the map.

    A case gets `repeats` seeds, or without that as many as settle it, up to `budget`.
    """
    with printable_errors():
        chosen = with_twins(scenario, policies or own_with_twins(scenario) or ["flock"])
        caches = {label for label, each in chosen.items() if kind_of(type(each)) == "per-request"}
        by_bill = len(caches) == len(chosen) and scenario.world.objective.name == "revenue"
        if by_bill:
            scenario = scenario.changed(["objective.name=traffic"])
        clock = bool(caches) and can_have_clock(scenario)
        cases = cases_for(scenario, factors, axes, timed=clock or len(caches) < len(chosen))
        sizes = [level.name for level in cases.along("size")] if "size" in cases.factors else []
        outages = cases.factors.get("outage", [])[-1:]
        laid_out = {
            name: Case(
                level.changes(scenario, clock),
                by_slot=("score",) * (level in outages),
                counts_load=name in sizes,
            )
            for name, level in cases.levels.items()
        }
        trial = Trial([repeats], tie=tie) if repeats else Trial.within(budget, tie)
        planned = design_cases(scenario, "case", laid_out, trial.all_looks[-1], chosen)
    contests = [
        Contest(*(point.variants[planned.labels.index(label)] for label in pair))
        for point, level in zip(planned.points, cases.levels.values(), strict=True)
        for pair in planned.about["twins"]
        # A tie that the emulation cannot break would be no finding.
        if clock or not level.times or pair[0] not in caches
    ]
    trial = replace(trial, tests=len(contests), pairs=len(planned.about["twins"]))
    about = _about(scenario, cases) | {"trial": asdict(trial), "by_bill": by_bill, "clock": clock}
    about["sites"] = {name: _sites(scenario, name) for name in sizes}
    about["outage"] = next(({"case": each.name, **each.faults[0]} for each in outages), None)
    return replace(
        planned,
        about=planned.about | about,
        inputs=f"{planned.inputs} {trial.looks} {tie}",
        trial=trial,
        contests=contests,
    )


def _about(scenario: Scenario, cases: Cases) -> dict[str, Any]:
    """What sweep.json says of the cases."""
    return {
        "factors": {name: [each.name for each in levels] for name, levels in cases.factors.items()},
        "skipped": cases.skipped,
        "extreme": [name for name, level in cases.levels.items() if level.extreme],
        "map": cases.map,
        "link_time": duration(link_seconds(scenario)),
        "coordinator_time": duration(coordinator_seconds(scenario)),
    }


def _sites(scenario: Scenario, case: str) -> int:
    return scenario.world.sites if case == AS_GIVEN.name else int(case.split()[0])


def compare_in(path: Path, planned: Design, workers: Workers, options: Options) -> SweepResult:
    """Plays a comparison into its folder, with the rivals' sweep in a folder inside it."""
    if options.resume and _has_earlier_cases(path):
        if is_complete(path):
            return _reported(path, options)
        write_json(path / folder.SWEEP_MANIFEST, {"format": 1, **manifest_of(planned, options)})
    result = sweep_in(path, planned, workers, replace(options, kept=False))
    scenario = planned.recipe.make()
    twins = {v.label: v.policy for v in planned.variants[: len(planned.labels)]}
    rivals = with_rivals(scenario, twins)
    seeds = min(result.runs.filter(case=AS_GIVEN.name)["seed"].n_unique(), MOST_RIVAL_SEEDS)
    if len(rivals) > len(twins) and seeds:
        options.watcher.remark(f"Playing {len(rivals)} policies on the scenario as given.")
        quiet = ProgressListener(remark=options.watcher.remark)
        how = replace(options, kept=False, request={}, command=None, watcher=quiet)
        try:
            sweep_in(path / RIVALS, design(scenario, (), seeds, rivals), workers, how)
        except InputError as error:
            options.watcher.remark(f"They are left out: {error}")
    return _reported(path, options)


def _has_earlier_cases(path: Path) -> bool:
    """Whether it is a comparison from before trials, whose cases are not those of today.

    Its request has no `tie`. Unlike a sweep's it varies no key, yet has each policy many times.
    """
    manifest = folder.manifest_in(path, folder.SWEEP_MANIFEST)
    if not manifest or not manifest["request"] or {"tie", "vary"} & manifest["request"].keys():
        return False
    labels = [label for label, *_ in manifest["code"]]
    return len(labels) > len(set(labels))


def _reported(path: Path, options: Options) -> SweepResult:
    if options.kept:
        from edgeflock.report import write_report

        write_report(path)
    return SweepResult.read(path)
