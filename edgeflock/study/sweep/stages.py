"""The order in which a sweep's runs are played: all at once, or look by look under a trial."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from edgeflock.records.sweep import Measures
from edgeflock.records.trial import FOLLOWING_LOOK, PairedScores, Trial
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
    undecided, played, before = list(design.contests), 0, 0
    seeds_of: dict[Contest, int] = {}
    for seeds in trial.all_looks:
        variants = {variant for contest in undecided for variant in contest}
        cells = [
            [design.number(variant, repeat) for variant in point.variants if variant in variants]
            for repeat in range(before, seeds)
            for point in design.points
        ]
        settled = f"{len(design.contests) - len(undecided)} of {len(design.contests)}"
        spared = design.runs - played - sum(design.most_seeds(v) - before for v in variants)
        remark = f"After {before} seeds, {settled} cases need no more." * bool(before)
        yield Stage(cells, spared, remark)
        played, before = played + len(variants) * (seeds - before), seeds
        seeds_of |= dict.fromkeys(undecided, seeds)
        scores = {c: _scores(design, c, count, finished) for c, count in seeds_of.items()}
        wanted = set(_needing_seeds(design, trial, scores))
        undecided = [contest for contest in undecided if contest in wanted]
        if not undecided:
            return


def _needing_seeds(
    design: Design, trial: Trial, scores: Mapping[Contest, PairedScores | None]
) -> Iterator[Contest]:
    """Each case that is unclear and has budget left, or the one that it follows or yet may."""
    for contest, own in scores.items():
        if own is None:
            continue
        given = design.as_given(contest)
        base = None if given == contest else scores[given]
        verdict = trial.verdict(own, base, design.about["higher_is_better"])
        # A follower that won by less than the tie would seem to owe that to its burden.
        narrow = verdict.follows and abs(verdict.interval.lead) < trial.tie
        if verdict.winner == "tie" or (verdict.winner != "unclear" and not narrow):
            continue
        if not verdict.follows and len(own.ours) < design.most_seeds(contest.decentralized):
            yield contest
        if base and (verdict.follows or (trial.further_looks and len(own.ours) < FOLLOWING_LOOK)):
            yield given


def _scores(
    design: Design, contest: Contest, seeds: int, finished: Mapping[int, Measures]
) -> PairedScores | None:
    """None if a run has failed. That case stops, since more seeds would only fail more often."""
    sides = [[finished.get(design.number(v, repeat)) for repeat in range(seeds)] for v in contest]
    ours, theirs = ([run["score"] for run in side if run] for side in sides)
    return PairedScores(ours, theirs) if len(ours) == len(theirs) == seeds else None
