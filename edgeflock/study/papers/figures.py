"""Turns the runs of one of a paper's experiments into the figures that the paper prints."""

from collections.abc import Iterator, Mapping
from functools import reduce
from math import isfinite, prod
from operator import getitem, mul
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats, floats
from edgeflock.records.sweep import SweepResult, slots_of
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
        for run in _peaks(measure, result) if measure.peak else result.runs.to_dicts():
            point = run[result.keys[0]] if result.keys else name
            value = _value(measure, run, about["settings"])
            found[point][run["policy"]][run["seed"] - about["seeds"][0]] = value
    return found


def _peaks(measure: Measure, result: SweepResult) -> list[dict[str, Any]]:
    """Each run's largest values of any slot. An earlier release's sweep has kept none."""
    if (slots := slots_of(result)) is None:
        return []
    runs = slots.group_by(*result.keys, "policy", "seed")
    return runs.agg(pl.col(*measure.columns).max()).to_dicts()


def in_one_slot(measure: Measure, settings: Any) -> pl.Expr:
    """The measure, of each row of a sweep's slots.csv."""

    def term(name: Term) -> pl.Expr:
        if name in measure.columns:
            return pl.col(str(name))
        if isinstance(name, str):
            name = 1 if name == "workload.slots" else reduce(getitem, name.split("."), settings)
        return pl.lit(name, pl.Float64)

    above, below = (
        reduce(mul, map(term, terms), pl.lit(1.0)) for terms in (measure.of, measure.per)
    )
    return above / below + term(measure.plus)


def _value(measure: Measure, run: Mapping[str, Any], settings: Any) -> float:
    def term(name: Term) -> float:
        if not isinstance(name, str):
            return name
        return float(run[name] if name in run else reduce(getitem, name.split("."), settings))

    divisor = prod(map(term, measure.per))
    return prod(map(term, measure.of)) / divisor + term(measure.plus) if divisor else np.nan


def mean(values: Floats) -> float | None:
    return finite(interval(values)[1])


def compare(published: Published, found: Samples, key: str, peak: bool = False) -> Iterator[Figure]:
    """Nothing, if the figure is for a point that was not run.

    A set's figure is the mean of its points, or of a `peak` measure the largest.
    """
    points = [
        by_policy
        for point, by_policy in found.items()
        if published.at is None or point == str(published.at)
    ]
    if not points:
        return
    where = "" if published.at is None else f" at {key.partition('.')[2]}={published.at}"

    def by_seed(policy: str) -> Floats:
        join = np.max if peak else np.mean
        return floats(join([by_policy[policy] for by_policy in points], axis=0))

    for other, paper in published.paper.items():
        name, values = other, by_seed(other)
        if other == published.times:
            continue
        if base := published.times:
            name, values = f"{other}, times {base}", _ratio(values, by_seed(base))
            paper = float(f"{paper / published.paper[base]:.3g}")
        if published.policy and published.percent:
            name = f"{published.policy}, % {published.percent} {other}"
            ratio = 100 * _ratio(by_seed(published.policy), values)
            values = {"of": ratio, "above": ratio - 100, "below": 100 - ratio}[published.percent]
        n, ours, half = interval(values)
        low, high = finite(ours - half), finite(ours + half)
        yield Figure(f"{published.measure}{where}: {name}", paper, finite(ours), low, high, int(n))


def _ratio(above: Floats, below: Floats) -> Floats:
    """Values whose mean is the ratio of two paired means, and whose spread gives its interval.

    This is the delta method. A mean of each seed's own ratio would be ruled by the small divisors.
    """
    both = ~np.isnan(above + below)
    if not below[both].sum():
        return np.full(len(above), np.nan)
    ratio = float(above[both].sum() / below[both].sum())
    return ratio + (above - ratio * below) / float(below[both].mean())


def finite(value: Floats) -> float | None:
    return float(value) if isfinite(value) else None
