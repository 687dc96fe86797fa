"""A sweep's folder: the journal that it resumes from, and its tables.

Every run of a sweep has a number. As each finishes, one line with its number and totals is appended
to the journal, in whatever order they finish. A resumed sweep plays the numbers that the journal
lacks. The CSV tables are written from the journal at the end, and sweep.json after them, so a
folder with that file has all its tables.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from math import isnan
from pathlib import Path
from typing import Any, Self

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.records.cells import cell, unguard
from edgeflock.records.storage import append, read_json, replacing
from edgeflock.runtime.build import build_id

FORMAT = 1
ABOUT, JOURNAL = "sweep.json", "finished.jsonl"
RUNS, SUMMARY, DIFFERENCES = "runs.csv", "summary.csv", "differences.csv"
SLOTS = "slots.csv"
PUBLISHED = "published.json"
"""In the sweep of one of a paper's sets: the published figures, and the paper's own measures."""
RIVALS = "rivals"
"""The folder, inside a comparison's, of its sweep of other policies."""
BY_SLOT = "by slot"
_LABELS = ("policy", "baseline", "measure")

Measures = dict[str, Any]
"""A run's totals by name, and under `BY_SLOT` a list for each measure that is kept by slot."""
Row = Sequence[str | float | None]


def is_sweep(folder: Path) -> bool:
    return (folder / ABOUT).is_file()


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """What `sweep` returns. Each table starts with the varied keys, their values as text."""

    about: dict[str, Any]
    """The content of sweep.json."""
    folder: Path | None
    runs: pl.DataFrame
    """A row for each point, policy and seed."""
    summary: pl.DataFrame
    """For each point, policy and measure: the mean over the seeds, and its 95% interval."""
    differences: pl.DataFrame
    """The same for each policy less each other policy, paired by seed."""

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Opens the folder of a finished sweep."""
        path = Path(path)
        for name in (ABOUT, RUNS, SUMMARY, DIFFERENCES):
            if not (path / name).is_file():
                raise InputError(
                    f"{path} has no {name}. Name the folder of a finished sweep, or finish this "
                    "one with `edgeflock sweep --resume`."
                )
        about = read_json(path / ABOUT, FORMAT)
        tables = (_table(path / name, about["varied"]) for name in (RUNS, SUMMARY, DIFFERENCES))
        return cls(about, path, *tables)

    @property
    def keys(self) -> list[str]:
        return list(self.about["varied"])

    @property
    def gap(self) -> float:
        """The largest share by which an exact policy, out of time, may have missed its optimum."""
        gaps: list[float] = self.runs["gap"].drop_nulls().to_list() if "gap" in self.runs else []
        return max(gaps, default=0.0)

    @property
    def failures(self) -> list[str]:
        """Each run that failed, and why."""
        return [
            f"{run_name(failure['point'], failure['policy'], failure['seed'])} failed: "
            f"{failure['error']}"
            for failure in self.about["failures"]
        ]

    def __repr__(self) -> str:
        scores = self.summary.filter(measure="score")
        return "\n".join([f"{self.about['demand']} demand", repr(scores), *self.failures])


def slots_of(result: SweepResult) -> pl.DataFrame | None:
    """A row for each point, policy, seed and slot, if the sweep kept any."""
    if result.folder is None or not (result.folder / SLOTS).is_file():
        return None
    return _table(result.folder / SLOTS, result.keys)


def is_complete(folder: Path) -> bool:
    """Whether a sweep's tables are there, with every run in them."""
    try:
        return not SweepResult.read(folder).failures
    except InputError:
        return False


def run_name(point: Mapping[str, str], policy: str, seed: int) -> str:
    place = ", ".join([*(f"{key}={value}" for key, value in point.items()), f"seed {seed}"])
    return f"{policy} ({place})"


def write_table(path: Path, header: Row, rows: Iterable[Row]) -> None:
    with replacing(path) as file:
        file.write(_line(header))
        file.writelines(map(_line, rows))


def _line(row: Row) -> bytes:
    return (",".join(map(_text, row)) + "\n").encode(errors="backslashreplace")


def _text(value: str | float | None) -> str:
    if isinstance(value, str):
        return cell(value)
    if isinstance(value, int):
        return str(value)
    return "" if value is None or isnan(value) else f"{value + 0:.15g}"


def _table(path: Path, keys: Iterable[str]) -> pl.DataFrame:
    text = {*keys, *_LABELS}
    try:
        table = pl.read_csv(BytesIO(path.read_bytes()), infer_schema=False).rename(unguard)
        return pl.DataFrame(
            column.str.strip_prefix("'")
            if column.name in text
            else column.cast(pl.Int64 if column.name in ("seed", "slot", "n") else pl.Float64)
            for column in table
        )
    except (OSError, pl.exceptions.PolarsError):
        raise InputError(
            f"{path} is damaged. `edgeflock sweep --resume --out {path.parent}` writes it again."
        ) from None


class Journal:
    """The measures of the runs that have finished, by their number, in a line for each.

    A line that a crash cut short, or that another build of edgeflock wrote, is dropped. That run
    is played again, so no table mixes two versions of a policy.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL
        self.finished: dict[int, Measures] = {}
        self.outdated = 0
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            try:
                build, number, measures = json.loads(line)
            except (ValueError, TypeError):
                continue
            if build == build_id():
                self.finished[number] = measures
            else:
                self.outdated += 1
        with replacing(self._path) as file:
            file.write(_entries(self.finished).encode())

    def add(self, runs: Mapping[int, Measures]) -> None:
        append(self._path, _entries(runs))
        self.finished |= runs


def _entries(runs: Mapping[int, Measures]) -> str:
    return "".join(json.dumps([build_id(), *run]) + "\n" for run in runs.items())
