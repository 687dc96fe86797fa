"""Writes a sweep's tables: its runs, their means, the differences between policies, and slots.

Each mean is over the seeds, with a Student-t 95% interval. Two policies are compared by the mean of
their difference at each seed. They saw the same network and requests there, so what a seed does to
both cancels out. A failed run is left out of the means, and its seed out of the differences.
"""

from collections.abc import Iterator, Mapping
from itertools import permutations, product
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from edgeflock.model.arrays import Floats
from edgeflock.records.sweep import (
    BY_SLOT,
    DIFFERENCES,
    RUNS,
    SLOTS,
    SUMMARY,
    Measures,
    Row,
    write_table,
)
from edgeflock.study.sweep.design import Design, Point

_INTERVAL = ("measure", "n", "mean", "low", "high")


def interval(samples: Floats) -> tuple[Floats, Floats, Floats]:
    """Down each column, leaving out NaN: the count, the mean, and half its Student-t 95% interval.

    >>> [float(column[0].round(3)) for column in interval(np.array([[1.0], [2.0], [6.0]]))]
    [3.0, 3.0, 6.572]
    """
    n = np.count_nonzero(~np.isnan(samples), axis=0).astype(float)
    with np.errstate(all="ignore"):
        # Measured from one of the samples, equal samples have no spread at all.
        origin = np.nan_to_num(np.fmax.reduce(samples, axis=0), posinf=0, neginf=0)
        shift = np.nansum(samples - origin, axis=0) / n
        variance = np.nansum((samples - origin - shift) ** 2, axis=0) / (n - 1)
        return n, origin + shift, stdtrit(n - 1, 0.975) * np.sqrt(variance / n)


def write_tables(path: Path, design: Design, finished: Mapping[int, Measures]) -> list[str]:
    """Returns the names of the measures."""
    keys, labels = list(design.varied), design.labels
    taken = {*keys, "policy", "baseline", "seed", "measure", "n", BY_SLOT}
    found = (name for number in sorted(finished) for name in finished[number])
    names = [name for name in dict.fromkeys(found) if name not in taken]

    def figures(point: Point) -> Floats:
        """By policy, repeat and measure."""
        repeats = range(len(design.seeds))
        runs = [finished.get(design.number(v, r), {}) for v in point.variants for r in repeats]
        table = np.array([[run.get(name, np.nan) for name in names] for run in runs], float)
        return table.reshape(len(labels), len(repeats), len(names))

    def runs(point: Point) -> Iterator[Row]:
        for label, samples in zip(labels, figures(point), strict=True):
            for seed, row in zip(design.seeds, samples, strict=True):
                if not np.isnan(row).all():
                    yield [label, seed, *row.tolist()]

    def means(point: Point) -> Iterator[Row]:
        for label, samples in zip(labels, figures(point), strict=True):
            yield from ([label, *row] for row in _intervals(names, samples))

    def differences(point: Point) -> Iterator[Row]:
        for (label, samples), (other, base) in permutations(
            zip(labels, figures(point), strict=True), 2
        ):
            yield from ([label, other, *row] for row in _intervals(names, samples - base))

    for name, header, rows in (
        (RUNS, ["policy", "seed", *names], runs),
        (SUMMARY, ["policy", *_INTERVAL], means),
        (DIFFERENCES, ["policy", "baseline", *_INTERVAL], differences),
    ):
        every = ([*point.values.values(), *row] for point in design.points for row in rows(point))
        write_table(path / name, [*keys, *header], every)
    if kept := list(dict.fromkeys(name for each in design.variants for name in each.by_slot)):
        header = [*keys, "policy", "seed", "slot", *kept]
        write_table(path / SLOTS, header, _by_slot(design, finished, kept))
    return names


def _by_slot(design: Design, finished: Mapping[int, Measures], names: list[str]) -> Iterator[Row]:
    for point, (repeat, seed) in product(design.points, enumerate(design.seeds)):
        for label, variant in zip(design.labels, point.variants, strict=True):
            if series := finished.get(design.number(variant, repeat), {}).get(BY_SLOT):
                for slot, row in enumerate(zip(*(series[name] for name in names), strict=True)):
                    yield [*point.values.values(), label, seed, slot, *row]


def _intervals(names: list[str], samples: Floats) -> Iterator[Row]:
    for name, n, mean, half in zip(names, *(c.tolist() for c in interval(samples)), strict=True):
        if n:
            yield [name, int(n), mean, mean - half, mean + half]
