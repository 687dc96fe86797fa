"""The order in which a sweep's runs are played: all at once, or look by look under a trial."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from edgeflock.records.sweep import Measures
from edgeflock.records.trial import Trial, winner_of
from edgeflock.study.sweep.design import Contest, Design


class Stage(NamedTuple):
    """Runs that can be played side by side."""

    cells: list[list[int]]
    spared: int = 0
    """How many of the design's runs are known by now not to be needed."""
    remark: str = ""


def stages(design: Design, finished: Mapping[int, Measures]) -> Iterator[Stage]:
    """The caller adds each stage's runs to `finished`, but for failures, before taking the next.

    A look reads only its own seeds, so a resumed trial stops each case where an unbroken one does.
    """
    if (trial := design.trial) is None:
        yield Stage(list(design.cells()))
        return
    undecided, played, before = design.contests, 0, 0
    for seeds in trial.looks:
        variants = {variant for contest in undecided for variant in contest}
        cells = [
            [design.number(variant, repeat) for variant in point.variants if variant in variants]
            for repeat in range(before, seeds)
            for point in design.points
        ]
        settled = f"{len(design.contests) - len(undecided)} of {len(design.contests)}"
        spared = design.runs - played - len(variants) * (len(design.seeds) - before)
        yield Stage(
            cells, spared, f"After {before} seeds, {settled} cases are done." * bool(before)
        )
        played, before = played + len(variants) * (seeds - before), seeds
        undecided = [c for c in undecided if _needs_more(design, trial, c, seeds, finished)]
        if not undecided:
            return


def _needs_more(
    design: Design, trial: Trial, contest: Contest, seeds: int, finished: Mapping[int, Measures]
) -> bool:
    """A case in which a run has failed goes no further: more seeds would only fail more often."""
    sides = [[finished.get(design.number(v, repeat)) for repeat in range(seeds)] for v in contest]
    ours, theirs = ([run["score"] for run in side if run] for side in sides)
    if len(ours) < seeds or len(theirs) < seeds:
        return False
    _, low, high = trial.interval(ours, theirs, design.about["higher_is_better"])
    return winner_of(low, high, trial.tie) == "unclear"
