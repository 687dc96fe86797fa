"""Reads the folder that a command wrote into what the page and the exported files show.

A report is made from the folder's files alone, and nothing is played again. `read_content` tells by
those files which command wrote them, and builds that command's findings (its sentences and tables)
and its charts. A chart is only a description until it is saved, so the page and the exported
figures draw the same ones, each at its own size.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.records import sizing
from edgeflock.records.clock_tables import RESPONSE_TIMES
from edgeflock.records.folder import FORMAT, NETWORK, SLOTS, SUMMARY
from edgeflock.records.result import read_table
from edgeflock.records.storage import read_json
from edgeflock.records.sweep import PUBLISHED, SweepResult, is_sweep
from edgeflock.report.charts.canvas import Chart
from edgeflock.report.charts.capacity import capacity_charts
from edgeflock.report.charts.curves import curves
from edgeflock.report.charts.leads import lead_charts
from edgeflock.report.charts.responses import response_chart
from edgeflock.report.charts.sources import SOURCES, sources_chart
from edgeflock.report.charts.styles import PolicyStyle, styles_for
from edgeflock.report.charts.timeline import timelines
from edgeflock.report.charts.tradeoff import tradeoff
from edgeflock.report.charts.twin_charts import twin_charts
from edgeflock.report.map.site_map import SiteMap
from edgeflock.report.paper import paper_charts, published_table
from edgeflock.report.run import RunFindings
from edgeflock.report.sizing import SizingFindings
from edgeflock.report.sweep import SweepFindings
from edgeflock.report.table import TextTable
from edgeflock.report.twins import TwinFindings


@dataclass(frozen=True)
class ReportContent:
    """Everything that a page shows: its sentences, tables, charts and map."""

    command: Literal["run", "sweep", "compare", "size"]
    about: Mapping[str, Any]
    """summary.json, sweep.json or size.json."""
    findings: RunFindings | SweepFindings | SizingFindings
    styles: Mapping[str, PolicyStyle]
    table: TextTable
    charts: list[Chart]
    details: TextTable | None = None
    """The measures that `table` leaves out."""
    site_map: SiteMap | None = None
    paper: Mapping[str, Any] | None = None
    """published.json, where the sweep is one of a paper's sets."""
    published: TextTable | None = None


def read_content(folder: Path) -> ReportContent:
    if sizing.is_sizing(folder):
        with _reading(folder):
            return _sizing(folder)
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
    if run.timed:
        ranked = {label: styles[label] for label in run.ranking.order}
        charts.insert(0, response_chart(read_table((folder / RESPONSE_TIMES).read_bytes()), ranked))
    charts += [tradeoff(run, styles)] if len(run.totals) > 1 else []
    elsewhere = {*run.headline, *run.left_out, "score"}
    details = run.table(key for key in run.measures if key not in elsewhere)
    site_map = SiteMap(folder, network, run) if len(slots) else None
    return ReportContent(
        "run", summary, run, styles, run.table(run.headline), charts, details, site_map
    )


def _sweep(folder: Path) -> ReportContent:
    result = SweepResult.read(folder)
    if "factors" in result.about:
        twins = TwinFindings(result)
        styles = styles_for(twins.kinds)
        charts = [*lead_charts(twins), *twin_charts(twins, styles)]
        table, details = twins.table(), twins.details()
        return ReportContent("compare", twins.about, twins, styles, table, charts, details)
    sweep = SweepFindings(result)
    styles = styles_for(sweep.kinds)
    charts = list(curves(sweep, styles))
    content = ReportContent("sweep", sweep.about, sweep, styles, sweep.table(), charts)
    if not (folder / PUBLISHED).is_file():
        return content
    paper = read_json(folder / PUBLISHED, FORMAT)
    own = {chart.name: chart for chart in paper_charts(paper, styles)}
    charts = [*own.values(), *(chart for chart in charts if chart.name not in own)]
    published = published_table(paper, next(iter(styles)))
    return replace(content, charts=charts, paper=paper, published=published)


def _sizing(folder: Path) -> ReportContent:
    findings = SizingFindings(read_json(folder / sizing.SIZING, sizing.FORMAT))
    styles = styles_for(findings.kinds)
    charts = list(capacity_charts(findings, styles))
    return ReportContent("size", findings.about, findings, styles, findings.table(), charts)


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
