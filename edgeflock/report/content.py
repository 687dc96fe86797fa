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
from edgeflock.report.charts.sources import SOURCES, sources_chart
from edgeflock.report.charts.styles import PolicyStyle, styles_for
from edgeflock.report.charts.timeline import timelines
from edgeflock.report.charts.tradeoff import tradeoff
from edgeflock.report.map.site_map import SiteMap
from edgeflock.report.run import RunFindings
from edgeflock.report.sweep import SweepFindings
from edgeflock.report.table import Table


@dataclass(frozen=True)
class ReportContent:
    """Everything that a page shows: its sentences, tables, charts and map."""

    about: Mapping[str, Any]
    """summary.json or sweep.json."""
    findings: RunFindings | SweepFindings
    styles: Mapping[str, PolicyStyle]
    table: Table
    charts: list[Chart]
    details: Table | None = None
    """The measures that `table` leaves out."""
    site_map: SiteMap | None = None


def read_content(folder: Path) -> ReportContent:
    if not is_sweep(folder) and not (folder / SUMMARY).is_file():
        raise InputError(
            f"{folder} has no {SUMMARY} or sweep.json. Name the folder of one finished run or "
            "sweep, or finish this one with --resume."
        )
    with _reading(folder):
        return _sweep(folder) if is_sweep(folder) else _run(folder)


def _run(folder: Path) -> ReportContent:
    summary, network = read_json(folder / SUMMARY, FORMAT), read_json(folder / NETWORK, FORMAT)
    run = RunFindings(summary)
    styles = styles_for(run.kinds)
    traffic = summary["objective"] == "traffic"
    types = dict.fromkeys([*run.charted, *(SOURCES if traffic else ())], pl.Float64)
    with (folder / SLOTS).open("rb") as file:
        slots = pl.read_csv(
            file,
            columns=["policy", "slot", "requests", *types],
            schema_overrides={"policy": pl.String, **types},
        ).with_columns(pl.col("policy").str.strip_prefix("'"))
    charts = list(timelines(run, slots, network["faults"], styles)) if len(slots) else []
    charts[1:1] = [sources_chart(run, slots)] if traffic and run.totals else []
    charts += [tradeoff(run, styles)] if len(run.totals) > 1 else []
    details = run.table(key for key in run.measures if key not in (*run.headline, "score"))
    site_map = SiteMap(folder, network, run) if len(slots) else None
    return ReportContent(summary, run, styles, run.table(run.headline), charts, details, site_map)


def _sweep(folder: Path) -> ReportContent:
    sweep = SweepFindings(SweepResult.read(folder))
    styles = styles_for(sweep.kinds)
    return ReportContent(sweep.about, sweep, styles, sweep.table(), list(curves(sweep, styles)))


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
