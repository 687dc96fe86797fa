"""Lays out every run of a sweep, and checks them before the first one starts.

A point is one combination of the varied values, and a variant is one policy at one point. Points
that differ only in another policy's parameter share a variant, which is then played once. A run is
a variant with a seed, and its number is the same every time that the sweep is laid out, which is
what the journal goes by. Each distinct scenario is made once here, so that a bad value is refused
at the start.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import product
from typing import Any, NamedTuple

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.model.errors import InputError, suggest
from edgeflock.model.printable import printable_errors
from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.records.trial import Trial
from edgeflock.runtime.plan import Policy
from edgeflock.scenario import Scenario, ScenarioSpec
from edgeflock.scenario.keys.settings import Settings
from edgeflock.study.kinds import kinds_of
from edgeflock.study.planning import Policies, labelled, plan_for
from edgeflock.study.registry import described, policy_from
from edgeflock.study.sweep.vary import Varied, Vary, varied
from edgeflock.study.twins import twins_among

MOST_RUNS = 1_000_000

_POLICY = re.compile(r"(?P<whole>(?:.+\.py:)?(?P<name>[^:]*))(?::(?P<settings>.*))?", re.DOTALL)


class Variant(NamedTuple):
    """One policy with its parameters, on one scenario. Points that agree on both share it."""

    changes: tuple[str, ...]
    label: str
    policy: Policy
    forecaster: Forecaster | None
    point: dict[str, str]
    """The first point that has it."""
    capacity: float | None = None
    by_slot: tuple[str, ...] = ()
    counts_load: bool = False
    """These three are as in a `Case`."""


class Case(NamedTuple):
    """A named point that is no part of a grid: any changes to the scenario."""

    changes: tuple[str, ...] = ()
    capacity: float | None = None
    """If given, every site has it, whatever the scenario or its files say."""
    by_slot: tuple[str, ...] = ()
    """The measures that are kept for each slot, besides the totals."""
    counts_load: bool = False
    """Whether the busiest node's messages are counted even if control takes no time."""


class Contest(NamedTuple):
    """The variants of two twins in one case."""

    decentralized: int
    centralized: int


class Point(NamedTuple):
    """One combination of the varied keys' values."""

    values: dict[str, str]
    variants: list[int]
    """One for each policy."""


@dataclass(frozen=True, eq=False)
class Design:
    """All the runs of a sweep. A run is a variant with a seed, numbered seed after seed."""

    recipe: ScenarioSpec
    varied: Varied
    seeds: range
    points: list[Point]
    variants: list[Variant]
    about: dict[str, Any]
    """What sweep.json says of the scenarios."""
    inputs: str
    """A digest of the grid, the seeds and every scenario."""
    trial: Trial | None = None
    contests: Sequence[Contest] = ()
    """Under a `trial` only these are played, each until it is settled."""

    @property
    def runs(self) -> int:
        """Under a trial, the most that it can need."""
        if self.trial is None:
            return len(self.seeds) * len(self.variants)
        return sum(map(self.most_seeds, range(len(self.variants))))

    def most_seeds(self, variant: int) -> int:
        if self.trial is None or variant in self.points[0].variants:
            return len(self.seeds)
        return self.trial.looks[-1]

    def as_given(self, contest: Contest) -> Contest:
        """That of the same twins at the first point."""
        first = dict(zip(self.labels, self.points[0].variants, strict=True))
        return Contest(*(first[self.variants[variant].label] for variant in contest))

    @property
    def labels(self) -> list[str]:
        return [self.variants[variant].label for variant in self.points[0].variants]

    def number(self, variant: int, repeat: int) -> int:
        return repeat * len(self.variants) + variant

    def run(self, number: int) -> tuple[Variant, int]:
        repeat, variant = divmod(number, len(self.variants))
        return self.variants[variant], self.seeds[repeat]

    def cells(self) -> Iterator[list[int]]:
        """The runs of each seed and point. They are played together, and share their forecasts."""
        for repeat, point in product(range(len(self.seeds)), self.points):
            own = [v for v in point.variants if self.variants[v].point == point.values]
            yield [self.number(variant, repeat) for variant in own]

    def code(self) -> list[list[str]]:
        """Tells the policies from those of another sweep."""
        return [[v.label, described(v.policy), described(v.forecaster)] for v in self.variants]


def design(
    scenario: Scenario, vary: Vary = (), repeats: int = 1, policies: Policies | None = None
) -> Design:
    with printable_errors():
        return _design(scenario, varied(vary), repeats, policies)


def design_cases(
    scenario: Scenario, key: str, cases: Mapping[str, Case], repeats: int, policies: Policies
) -> Design:
    """A sweep whose one varied `key` has the names of the `cases` for its values."""
    with printable_errors():
        return _design(scenario, {key: list(cases)}, repeats, policies, cases)


def _design(
    scenario: Scenario,
    grid: Varied,
    repeats: int,
    policies: Policies | None,
    cases: Mapping[str, Case] | None = None,
) -> Design:
    sources = labelled(scenario.settings.run.policies if policies is None else policies, scenario)
    chosen = plan_for(scenario, sources).policies
    texts = {label: text for label, text in sources.items() if isinstance(text, str)}
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    first = scenario.settings.run.seed
    if not 1 <= repeats <= MOST_RUNS / (len(points) * len(chosen)) or first + repeats > 2**63:
        raise InputError(
            f"repeats cannot be {repeats}. Give 1 or more, for at most {MOST_RUNS:,} runs in all "
            "and seeds below 2^63."
        )
    owners = {key: [] if cases else _owners(key, texts) for key in grid}
    # Handshakes change no result, and are most of the work in a small run.
    stated = "authenticate" in scenario.settings.run.model_fields_set
    always = [] if stated else ["run.authenticate=false"]
    checked: dict[tuple[str, ...], _Checked] = {}
    numbers: dict[tuple[object, ...], int] = {}
    variants: list[Variant] = []
    laid_out = []
    for values in points:
        case = Case(tuple(f"{key}={values[key]}" for key in grid if not owners[key]))
        case = cases[next(iter(values.values()))] if cases else case
        changes = (*always, *case.changes)
        if changes not in checked:
            checked[changes] = _check(scenario, changes, chosen, values)
        at_point = []
        for label, policy in chosen.items():
            given = {key.rpartition(".")[2]: values[key] for key in grid if label in owners[key]}
            if (key := (case, label, *given.values())) not in numbers:
                numbers[key] = len(variants)
                changed = _with(texts[label], given, scenario) if given else policy
                forecaster = checked[changes].forecaster
                kept = case.capacity, case.by_slot, case.counts_load
                variants.append(Variant(changes, label, changed, forecaster, values, *kept))
            at_point.append(numbers[key])
        laid_out.append(Point(values, at_point))
    inputs = json.dumps([grid, repeats, [each.fingerprint for each in checked.values()]])
    return Design(
        scenario.recipe,
        grid,
        range(first, first + repeats),
        laid_out,
        variants,
        _about(list(checked.values()), chosen) | {"twins": _twins(laid_out, variants)},
        sha256(inputs.encode()).hexdigest(),
    )


class _Checked(NamedTuple):
    """What a design keeps of a point's scenario, once it has been checked."""

    settings: Settings
    fingerprint: str
    warnings: tuple[str, ...]
    forecaster: Forecaster | None


def _check(
    base: Scenario, changes: tuple[str, ...], chosen: dict[str, Policy], point: Mapping[str, str]
) -> _Checked:
    try:
        scenario = base.changed(changes)
        forecaster = plan_for(scenario, chosen).forecaster
    except InputError as error:
        place = " ".join(f"{'--vary ' * ('.' in key)}{key}={value}" for key, value in point.items())
        raise InputError(f"{place}: {error}") from None
    return _Checked(scenario.settings, scenario.fingerprint, scenario.warnings, forecaster)


def _owners(key: str, texts: Mapping[str, str]) -> list[str]:
    """The labels of the policies whose parameter `key` is: none, for a key of the scenario."""
    if key.partition(".")[0] in Settings.model_fields:
        return []
    name, _, parameter = key.rpartition(".")
    names = {label: policy_parts(text)[:2] for label, text in texts.items()}
    if owners := [label for label in texts if name in (label, *names[label])]:
        for label in owners:
            fixed = (setting.partition("=")[0].strip() for setting in policy_parts(texts[label])[2])
            if label == texts[label] and parameter in fixed:
                raise InputError(f"--vary {key}: --policy {label} fixes it. Take it out there.")
        return owners
    cure = suggest(name, [*Settings.model_fields, *(short for _, short in names.values())])
    raise InputError(
        f"--vary {key}: {name!r} is neither a table of the scenario nor a policy that is given "
        f"to this sweep by name, with --policy. {cure}"
    )


def policy_parts(text: str) -> tuple[str, str, list[str]]:
    """Of "file.py:Class:a=1,b=2": all but the parameters, the name alone, and the parameters."""
    found = _POLICY.fullmatch(text)
    assert found
    return found["whole"], found["name"], list(filter(None, (found["settings"] or "").split(",")))


def _with(text: str, given: Mapping[str, str], scenario: Scenario) -> Policy:
    whole, _, settings = policy_parts(text)
    kept = [setting for setting in settings if setting.partition("=")[0].strip() not in given]
    settings = [*kept, *(f"{name}={value}" for name, value in given.items())]
    return policy_from(f"{whole}:{','.join(settings)}", scenario.folder)


def _twins(points: list[Point], variants: list[Variant]) -> list[list[str]]:
    """The pairs that are twins at every point: a varied parameter may set them apart."""
    first, *others = (
        twins_among({variants[v].label: variants[v].policy for v in point.variants})
        for point in points
    )
    return [pair for pair in first if all(pair in twins for twins in others)]


def _about(checked: list[_Checked], chosen: Mapping[str, Policy]) -> dict[str, Any]:
    objectives = dict.fromkeys(each.settings.objective.name for each in checked)
    directions = {SCORINGS[name].higher_is_better for name in objectives}
    settings = checked[0].settings.model_dump(mode="json")
    settings["run"]["policies"] = list(chosen)
    return {
        "demand": ", ".join(dict.fromkeys(each.settings.run.demand for each in checked)),
        "objective": ", ".join(objectives),
        "higher_is_better": directions.pop() if len(directions) == 1 else None,
        "policies": list(chosen),
        **kinds_of(chosen),
        "warnings": list(dict.fromkeys(text for each in checked for text in each.warnings)),
        "settings": settings,
    }
