"""Turns the runs of one of a paper's experiments into the figures that the paper prints."""

from collections.abc import Iterator, Mapping
from functools import reduce
from math import isfinite, prod
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from edgeflock.model.arrays import Floats, floats
from edgeflock.records.sweep import SweepResult
from edgeflock.study.papers import Measure, Published, Term
from edgeflock.study.sweep.tables import interval

Samples = dict[str, dict[str, Floats]]
"""By point and policy, a value for each seed. NaN stands for a run that failed."""


class Figure(NamedTuple):
    """One published figure beside ours, with our 95% interval over `n` seeds."""

    figure: str
    paper: float
    ours: float | None
    low: float | None
    high: float | None
    n: int


def samples(measure: Measure, sweeps: Mapping[str, SweepResult]) -> Samples:
    """A point is named by its value of the varied key, or else by its sweep."""
    found: Samples = {}
    for name, result in sweeps.items():
        about = result.about
        for point in next(iter(about["varied"].values()), [name]):
            found[point] = {p: np.full(about["repeats"], np.nan) for p in about["policies"]}
        for run in result.runs.to_dicts():
            point = run[result.keys[0]] if result.keys else name
            value = _value(measure, run, about["settings"])
            found[point][run["policy"]][run["seed"] - about["seeds"][0]] = value
    return found


def _value(measure: Measure, run: Mapping[str, Any], settings: Any) -> float:
    def term(name: Term) -> float:
        if not isinstance(name, str):
            return name
        return float(run[name] if name in run else reduce(getitem, name.split("."), settings))

    divisor = prod(map(term, measure.per))
    return prod(map(term, measure.of)) / divisor + term(measure.plus) if divisor else np.nan


def mean(values: Floats) -> float | None:
    return _finite(interval(values)[1])


def compare(published: Published, found: Samples, key: str) -> Iterator[Figure]:
    """Nothing, if the figure is for a point that was not run."""
    points = [
        by_policy
        for point, by_policy in found.items()
        if published.at is None or point == str(published.at)
    ]
    if not points:
        return
    where = "" if published.at is None else f" at {key.partition('.')[2]}={published.at}"

    def by_seed(policy: str) -> Floats:
        return floats(np.mean([by_policy[policy] for by_policy in points], axis=0))

    for other, paper in published.paper.items():
        name, values = other, by_seed(other)
        if published.policy and published.percent:
            name = f"{published.policy}, % {published.percent} {other}"
            ratio = 100 * _ratio(by_seed(published.policy), values)
            values = {"of": ratio, "above": ratio - 100, "below": 100 - ratio}[published.percent]
        n, ours, half = interval(values)
        low, high = _finite(ours - half), _finite(ours + half)
        yield Figure(f"{published.measure}{where}: {name}", paper, _finite(ours), low, high, int(n))


def _ratio(above: Floats, below: Floats) -> Floats:
    """Values whose mean is the ratio of two paired means, and whose spread gives its interval.

    This is the delta method. A mean of each seed's own ratio would be ruled by the small divisors.
    """
    both = ~np.isnan(above + below)
    if not below[both].sum():
        return np.full(len(above), np.nan)
    ratio = float(above[both].sum() / below[both].sum())
    return ratio + (above - ratio * below) / float(below[both].mean())


def _finite(value: Floats) -> float | None:
    return float(value) if isfinite(value) else None
