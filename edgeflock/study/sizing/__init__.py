"""`edgeflock size`: each policy's bill, byte hit ratio and latency against capacity.

Each policy is run at each capacity, as the cells of a sweep. A plain `lru` needs no replay where
`lru_curve.py` can give all capacities in one pass. To refine an answer to a target, finer steps are
tried between the last capacity that misses it and the first that meets it. `advice.py` then reads
the answers off the curves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from edgeflock.records import folder
from edgeflock.records.sizing import CURVES, FORMAT, MANIFEST, MEASURES, SIZING, TIMED_MEASURES
from edgeflock.records.storage import write_json
from edgeflock.records.sweep import write_table
from edgeflock.runtime.plan import Policy
from edgeflock.scenario import Scenario
from edgeflock.study.registry import kind_of
from edgeflock.study.run import Options
from edgeflock.study.runner import ProgressListener
from edgeflock.study.sizing import advice
from edgeflock.study.sizing.lru_curve import is_lone_lru, lru_curve
from edgeflock.study.summary import versions
from edgeflock.study.sweep import Workers
from edgeflock.study.sweep.design import Case, design_cases

_FINER_STEPS = 8


@dataclass(frozen=True)
class Sizing:
    """A question about capacity: the policies and capacities to try, and what to look for."""

    scenario: Scenario
    policies: Mapping[str, Policy]
    capacities: list[float]
    """Rising. In each run every site has the same one."""
    storage_price: float | None = None
    """For one unit of size, at one site, for one slot."""
    targets: Mapping[str, float] = field(default_factory=dict)
    refine: bool = False
    """Whether to try finer steps below the least of `capacities` that meets the targets."""


def size_in(path: Path, sizing: Sizing, workers: Workers, options: Options) -> dict[str, Any]:
    """Writes size.json, curves.csv and the report, and returns the first."""
    from edgeflock.report import write_report

    with folder.claimed(path, {"request": options.request}, False, MANIFEST):
        about = size(sizing, workers, options)
        names = ["capacity", *MEASURES, *TIMED_MEASURES * sizing.scenario.world.timed]
        names += ["storage_cost", "total_cost"] * (sizing.storage_price is not None)
        rows = (
            [label, *(point[name] for name in names)]
            for label, curve in about["curves"].items()
            for point in curve
        )
        write_table(path / CURVES, ["policy", *names], rows)
        write_json(path / SIZING, about)
        write_report(path)
    return about


def size(sizing: Sizing, workers: Workers, options: Options) -> dict[str, Any]:
    """The content of size.json."""
    scenario, world = sizing.scenario, sizing.scenario.world
    curves, one_pass, failures = _measure(sizing, workers, options)
    if sizing.refine and sizing.targets:
        failures += _refine(curves, sizing, workers, options)
    scored = max(scenario.workload.slots - scenario.settings.run.warmup, 0)
    if (price := sizing.storage_price) is not None:
        for point in (point for curve in curves.values() for point in curve):
            point["storage_cost"] = price * point["capacity"] * world.sites * scored
            point["total_cost"] = point["bill"] + point["storage_cost"]
    settings = scenario.settings.model_dump(mode="json")
    settings["run"]["policies"] = list(sizing.policies)
    return {
        "format": FORMAT,
        "scenario": scenario.name,
        "demand": scenario.settings.run.demand,
        "objective": world.objective.name,
        "sites": world.sites,
        "scored_slots": scored,
        "sizes_in_bytes": world.items.in_bytes,
        "kinds": {label: kind_of(type(policy)) for label, policy in sizing.policies.items()},
        "capacities": sizing.capacities,
        "curves": curves,
        "one_pass": one_pass,
        "storage_price": price,
        "cheapest": None if price is None else advice.cheapest(curves),
        "targets": dict(sizing.targets),
        "least": advice.least_meeting(curves, sizing.targets) if sizing.targets else None,
        "savings": advice.savings(curves, float(world.network.capacity.mean())),
        "failures": failures,
        "warnings": list(scenario.warnings),
        "settings": settings,
        "versions": versions(),
        "command": options.command,
    }


def _measure(
    sizing: Sizing, workers: Workers, options: Options
) -> tuple[dict[str, list[advice.Point]], list[str], list[dict[str, Any]]]:
    """Each policy's curve, the policies that took one pass, and the failed runs."""
    passed = _in_one_pass(sizing)
    replayed, failures = _replayed(sizing, list(passed), workers, options)
    curves = {
        label: curve for label in sizing.policies if (curve := (passed | replayed).get(label))
    }
    return curves, list(passed), failures


def _refine(
    curves: dict[str, list[advice.Point]], sizing: Sizing, workers: Workers, options: Options
) -> list[dict[str, Any]]:
    """Adds to each curve the least finer step that meets the targets. Returns the failed runs."""
    between: dict[tuple[float, float], dict[str, Policy]] = {}
    for label, enough in advice.least_meeting(curves, sizing.targets).items():
        if enough and (less := [capacity for capacity in sizing.capacities if capacity < enough]):
            between.setdefault((less[-1], enough), {})[label] = sizing.policies[label]
    if between:
        options.watcher.remark("Trying finer steps of capacity where the target is first met.")
    uncounted = replace(options, watcher=ProgressListener(remark=options.watcher.remark))
    failures = []
    for (low, high), policies in between.items():
        steps = [low * (high / low) ** (step / _FINER_STEPS) for step in range(1, _FINER_STEPS)]
        asked = replace(sizing, policies=policies, capacities=steps)
        finer, _, failed = _measure(asked, workers, uncounted)
        failures += failed
        for label, enough in advice.least_meeting(finer, sizing.targets).items():
            curves[label] += [point for point in finer[label] if point["capacity"] == enough]
            curves[label].sort(key=lambda point: point["capacity"])
    return failures


def _in_one_pass(sizing: Sizing) -> dict[str, list[advice.Point]]:
    lone = [label for label, policy in sizing.policies.items() if is_lone_lru(policy)]
    found = lru_curve(sizing.scenario, sizing.capacities) if lone else None
    return {
        label: [_point(*pair) for pair in zip(sizing.capacities, found, strict=True)]
        for label in lone
        if found
    }


def _replayed(
    sizing: Sizing, done: list[str], workers: Workers, options: Options
) -> tuple[dict[str, list[advice.Point]], list[dict[str, Any]]]:
    """The curves of the policies that are not `done`, from a run each capacity; and failures."""
    policies = {label: policy for label, policy in sizing.policies.items() if label not in done}
    if not policies:
        return {}, []
    cases = {repr(capacity): Case(capacity=capacity) for capacity in sizing.capacities}
    planned = design_cases(sizing.scenario, "capacity", cases, 1, policies)
    outcomes = {}
    for played in workers.play(planned, list(planned.cells()), options):
        outcomes.update(played)
        options.watcher.progress(len(outcomes) + len(done) * len(cases))
    curves: dict[str, list[advice.Point]] = {}
    failures = []
    for capacity, point in zip(sizing.capacities, planned.points, strict=True):
        for label, variant in zip(policies, point.variants, strict=True):
            if isinstance(outcome := outcomes[planned.number(variant, 0)], str):
                failures.append({"policy": label, "capacity": capacity, "error": outcome})
            else:
                curves.setdefault(label, []).append(_point(capacity, outcome))
    return curves, failures


def _point(capacity: float, measures: Mapping[str, float]) -> advice.Point:
    kept = (name for name in (*MEASURES, *TIMED_MEASURES) if name in measures)
    return {"capacity": capacity, **{name: measures[name] for name in kept}}
