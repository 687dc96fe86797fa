"""Renders report.html, a single file with its charts, styles and scripts inside.

A Jinja template in `assets/` is filled from a `ReportContent`, with all text escaped. Each chart is
drawn twice as inline SVG, wide and narrow, and the style sheet shows the one that suits the screen.
What is drawn of a policy carries its number, so that the page can pick out one policy in all
charts.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from edgeflock.model.printable import printable
from edgeflock.report.charts.canvas import NARROW, WIDTH, Chart
from edgeflock.report.charts.still_map import EMPTY, FULL
from edgeflock.report.content import ReportContent
from edgeflock.report.kinds import uses_demand

MOST_CHARTS = 16
MOST_ROWS = 1000
_MOST_SETTINGS = 300


def page(content: ReportContent) -> str:
    templates = Environment(
        loader=PackageLoader("edgeflock.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    return templates.get_template("page.html").render(
        vars(content),
        drawn=[
            (chart, _inline(chart, WIDTH), _inline(chart, NARROW))
            for chart in content.charts[:MOST_CHARTS]
        ],
        most_rows=MOST_ROWS,
        uses_demand=uses_demand(content.about),
        settings=_settings(content.about["settings"]),
        shades=(EMPTY, FULL),
    )


def _inline(chart: Chart, width: float) -> Markup:
    svg = chart.saved("svg", live_text=True, width=width).decode()
    # matplotlib numbers the groups of every chart alike, and a page must not repeat an id.
    svg = re.sub(r'<g id="policy-(\d+)"', r'<g data-policy="\1"', svg[svg.index("<svg") :])
    return Markup(re.sub(r'<g id="[^"]*"', "<g", svg))


def _settings(settings: Mapping[str, Any]) -> list[str]:
    """Lines of TOML: `table.key = value`, and the faults as inline tables."""
    lines = [
        f"{table}.{key} = {_toml(value)}"
        for table, keys in settings.items()
        if isinstance(keys, Mapping)
        for key, value in keys.items()
        if value is not None
    ]
    if faults := settings.get("faults"):
        lines += ["faults = [", *(f"  {_toml(fault)}," for fault in faults), "]"]
    return lines if len(lines) <= _MOST_SETTINGS else [*lines[:_MOST_SETTINGS], "..."]


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (
            f"{key} = {_toml(inner)}" for key, inner in value.items() if inner not in (None, [])
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
