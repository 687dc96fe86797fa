"""A sweep: the same policies on a grid of scenarios, repeated over the same seeds.

`design.py` lays out and numbers every run before any is played. The runs of one point and seed form
a cell, which is played whole on the inline engine, in this process or in a Ray task: a sweep's
parallelism is between cells. Results go to a journal as they come, so a resumed sweep plays only
what is missing. `tables.py` then writes the means and the paired differences.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, Self

from edgeflock.model.errors import InputError
from edgeflock.records import folder
from edgeflock.records.storage import write_json
from edgeflock.records.sweep import ABOUT, FORMAT, Journal, SweepResult, is_complete, run_name
from edgeflock.scenario import Scenario, load
from edgeflock.study.planning import Policies
from edgeflock.study.run import Options
from edgeflock.study.summary import versions
from edgeflock.study.sweep.cell import Outcomes, play
from edgeflock.study.sweep.design import Design, design
from edgeflock.study.sweep.stages import stages
from edgeflock.study.sweep.tables import write_tables
from edgeflock.study.sweep.vary import Vary


def sweep(
    scenario: Scenario | str | Path,
    vary: Vary = (),
    policies: Policies | None = None,
    *,
    repeats: int = 5,
    engine: Literal["ray", "inline"] = "ray",
    address: str | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    resume: bool = False,
) -> SweepResult:
    """Runs `policies` at every combination of the values in `vary`, with `repeats` seeds.

    A key of `vary` is "table.key" or "policy.parameter". The seeds count up from the scenario's.
    At most `jobs` Ray tasks run at once, by default one for each core. The other arguments are as
    for `run`. A run that fails is named in `SweepResult.failures`, and the others go on.

    >>> vary = {"network.capacity": [100, 250]}
    >>> sweep("paper-dynamic", vary, "mfu", repeats=1, engine="inline").runs["hits"].is_sorted()
    True
    """
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    planned = design(scenario, vary, repeats, policies)
    options = Options(engine, address, resume=resume, kept=out is not None)
    if resume and out is None:
        raise InputError("resume needs the sweep's folder. Give it as out.")
    with Workers(jobs) as workers, TemporaryDirectory(prefix="edgeflock-") as scratch:
        result = sweep_in(Path(scratch if out is None else out), planned, workers, options)
    return result if options.kept else replace(result, folder=None)


class Workers:
    """Plays cells inline or as Ray tasks. Ray starts when first needed, and serves later sweeps."""

    def __init__(self, jobs: int | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs cannot be {jobs}. Give 1 or more.")
        self._jobs = jobs
        self._stack = ExitStack()
        self._deployed: bool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def play(self, planned: Design, cells: list[list[int]], how: Options) -> Iterator[Outcomes]:
        if how.engine == "inline" or not cells:
            return (play(planned, cell) for cell in cells)
        from edgeflock.runtime.cluster import cluster
        from edgeflock.study.sweep.tasks import play_on_ray

        if self._deployed is None:
            self._deployed = self._stack.enter_context(cluster(how.address))
        tasks = play_on_ray(planned, cells, self._jobs, self._deployed, how.watcher.remark)
        self._stack.callback(tasks.close)
        return tasks


def manifest_of(planned: Design, options: Options) -> dict[str, Any]:
    return {"inputs": planned.inputs, "code": planned.code(), "request": options.request}


def sweep_in(
    path: Path, planned: Design, workers: Workers, options: Options, title: str | None = None
) -> SweepResult:
    manifest = manifest_of(planned, options)
    with folder.claimed(path, manifest, options.resume, folder.SWEEP_MANIFEST):
        if not is_complete(path):
            journal = Journal(path)
            errors = _play(planned, journal, workers, options)
            # A trial may have needed only the first of its seeds.
            _, last = planned.run(max([0, *journal.finished, *errors]))
            seeds = range(planned.seeds[0], last + 1)
            about = {
                "format": FORMAT,
                "scenario": planned.recipe.name,
                "title": title,
                "varied": planned.varied,
                "repeats": len(seeds),
                "seeds": list(seeds),
                "measures": write_tables(path, planned, journal.finished),
                "failures": list(_failures(planned, errors)),
                **planned.about,
                "versions": versions(),
                "command": options.command,
            }
            write_json(path / ABOUT, about)
        if options.kept:
            from edgeflock.report import write_report

            write_report(path)
        return SweepResult.read(path)


def _play(planned: Design, journal: Journal, workers: Workers, how: Options) -> dict[int, str]:
    """Plays the runs that `journal` lacks. Returns why each that failed did so."""
    errors: dict[int, str] = {}
    watcher = how.watcher
    if journal.outdated:
        watcher.remark(f"edgeflock has changed, so {journal.outdated:,} runs are played again.")
    for cells, spared, remark in stages(planned, journal.finished):
        left = ([number for number in cell if number not in journal.finished] for cell in cells)
        if remark:
            watcher.remark(remark)
        watcher.progress(min(len(journal.finished) + len(errors) + spared, planned.runs))
        for outcomes in workers.play(planned, list(filter(None, left)), how):
            journal.add({n: run for n, run in outcomes.items() if not isinstance(run, str)})
            for number, error in outcomes.items():
                if isinstance(error, str):
                    errors[number] = error
                    variant, seed = planned.run(number)
                    watcher.remark(f"{run_name(variant.point, variant.label, seed)} failed.")
            watcher.progress(min(len(journal.finished) + len(errors) + spared, planned.runs))
    watcher.progress(planned.runs)
    return errors


def _failures(planned: Design, errors: dict[int, str]) -> Iterator[dict[str, Any]]:
    for point in planned.points if errors else ():
        for label, variant in zip(planned.labels, point.variants, strict=True):
            for repeat, seed in enumerate(planned.seeds):
                if error := errors.get(planned.number(variant, repeat)):
                    yield {"point": point.values, "policy": label, "seed": seed, "error": error}
