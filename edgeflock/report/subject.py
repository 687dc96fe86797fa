"""Reads the folder of a run or a sweep into what the page and the exported files show."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.records.folder import FORMAT, NETWORK, SLOTS, SUMMARY
from edgeflock.records.storage import read_json
from edgeflock.records.sweep import SweepResult, is_sweep
from edgeflock.report.charts.canvas import Chart
from edgeflock.report.charts.curves import curves
from edgeflock.report.charts.looks import Look, looks_for
from edgeflock.report.charts.timeline import timelines
from edgeflock.report.charts.tradeoff import tradeoff
from edgeflock.report.comparison import Comparison
from edgeflock.report.map.atlas import Atlas
from edgeflock.report.sweep import Sweep
from edgeflock.report.table import Table


@dataclass(frozen=True)
class Subject:
    about: Mapping[str, Any]
    """summary.json or sweep.json."""
    findings: Comparison | Sweep
    looks: Mapping[str, Look]
    table: Table
    charts: list[Chart]
    details: Table | None = None
    """The measures that `table` leaves out."""
    atlas: Atlas | None = None


def read_subject(folder: Path) -> Subject:
    if not is_sweep(folder) and not (folder / SUMMARY).is_file():
        raise InputError(
            f"{folder} has no {SUMMARY} or sweep.json. Name the folder of one finished run or "
            "sweep, or finish this one with --resume."
        )
    with _reading(folder):
        return _sweep(folder) if is_sweep(folder) else _run(folder)


def _run(folder: Path) -> Subject:
    summary, network = read_json(folder / SUMMARY, FORMAT), read_json(folder / NETWORK, FORMAT)
    run = Comparison(summary)
    looks = looks_for(run.kinds)
    types = dict.fromkeys(("score", "revenue", "hit_ratio"), pl.Float64)
    with (folder / SLOTS).open("rb") as file:
        slots = pl.read_csv(
            file,
            columns=["policy", "slot", "requests", *types],
            schema_overrides={"policy": pl.String, **types},
        ).with_columns(pl.col("policy").str.strip_prefix("'"))
    charts = list(timelines(run, slots, network["faults"], looks)) if len(slots) else []
    charts += [tradeoff(run, looks)] if len(run.totals) > 1 else []
    details = run.table(key for key in run.measures if key not in (*run.headline, "score"))
    atlas = Atlas(folder, network, run) if len(slots) else None
    return Subject(summary, run, looks, run.table(run.headline), charts, details, atlas)


def _sweep(folder: Path) -> Subject:
    sweep = Sweep(SweepResult.read(folder))
    looks = looks_for(sweep.kinds)
    return Subject(sweep.about, sweep, looks, sweep.table(), list(curves(sweep, looks)))


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, pl.exceptions.PolarsError) as error:
        why = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise InputError(
            f"{folder} has a missing or damaged file ({why}). Restore it, or run afresh."
        ) from error
