"""The numbers behind the charts of one set: the paper's own measures, with its published values."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from edgeflock.model.arrays import Floats
from edgeflock.records.sweep import SweepResult, slots_of
from edgeflock.study.papers import Experiment, Paper
from edgeflock.study.papers.figures import Samples, finite, in_one_slot
from edgeflock.study.sweep.tables import interval


def charts_of(
    paper: Paper,
    experiment: Experiment,
    found: Mapping[str, Samples],
    results: Mapping[str, SweepResult],
) -> Iterator[dict[str, Any]]:
    """For each measure, its means at the set's points, or in each slot if the paper plots that."""
    for name, points in found.items():
        measure = paper.measures[name]
        chart = {"measure": name, "axis": measure.axis(name)}
        result = next(iter(results.values()))
        if experiment.over_time and not measure.peak and (slots := slots_of(result)) is not None:
            each = slots.with_columns(value=in_one_slot(measure, result.about["settings"]))
            means = each.group_by("policy", "slot", maintain_order=True).mean()
            lines = means.sort("slot").group_by("policy", maintain_order=True).agg("value")
            yield chart | {"figure": experiment.over_time, "by_slot": dict(lines.rows())}
            continue
        policies = list(next(iter(points.values())))
        yield chart | {
            "points": list(points),
            "ours": {p: [_estimate(at[p]) for at in points.values()] for p in policies},
            "published": _published(experiment, name, list(points)),
        }


def _estimate(values: Floats) -> list[float | None] | None:
    """The seeds, the mean and the ends of its interval."""
    if np.isnan(values).all():
        return None
    n, mean, half = interval(values)
    return [int(n), finite(mean), finite(mean - half), finite(mean + half)]


def _published(
    experiment: Experiment, measure: str, points: list[str]
) -> dict[str, list[float | None]]:
    """The paper's values for single points. Seconds on its machine are not drawn beside ours."""
    marks: dict[str, list[float | None]] = {}
    for figure in experiment.figures:
        point = "" if figure.at is None else str(figure.at)
        if figure.measure == measure and point in points and not (figure.policy or figure.times):
            for policy, value in figure.paper.items():
                marks.setdefault(policy, [None] * len(points))[points.index(point)] = value
    return marks
