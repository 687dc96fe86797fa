"""The charts of who wins in `edgeflock compare`: each case's lead, and a map of two factors."""

from collections.abc import Iterator, Mapping
from functools import partial
from textwrap import fill
from typing import Any

from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from edgeflock.report.charts.canvas import LETTER, Chart, is_narrow, label_of
from edgeflock.report.charts.styles import INK, MUTED, RULE
from edgeflock.report.twins import Lead, TwinFindings

_LINE_HEIGHT = 0.14
"""Inches, as are the other lengths."""
_ROW_GAP, _LEGEND_ROW, _CELL_HEIGHT = 0.07, 0.2, 0.62
# Blue and vermilion, after Okabe and Ito: the twins' own colours are alike, as befits twins.
_MARKS: dict[str, dict[str, Any]] = {
    "decentralized": {"color": "#0072b2", "marker": ">"},
    "centralized": {"color": "#d55e00", "marker": "<"},
    "tie": {"color": MUTED, "marker": "o", "markersize": 4.5},
    "unclear": {"color": MUTED, "marker": "o", "markersize": 4.5, "markerfacecolor": "white"},
}
_FILLS = {name: to_rgba(_MARKS[name]["color"], 0.35) for name in ("decentralized", "centralized")}
_FILLS |= {"tie": to_rgba(RULE), "unclear": to_rgba("white")}


def lead_charts(findings: TwinFindings) -> Iterator[Chart]:
    """For each pair of twins, the map if there is one, and a chart with a row for each case."""
    groups = [findings.varied["case"][:1], *findings.about["factors"].values()]
    alone = {case for group in groups for case in group}
    groups.append([case for case in findings.varied["case"] if case not in alone])
    measure = findings.score.title
    for number, (local, central) in enumerate(findings.twins, 1):
        leads = {lead.case: lead for lead in findings.leads if lead.pair == (local, central)}
        ending, against = f"-{number}" * (len(findings.twins) > 1), _against(local, central)
        key = {
            "decentralized": f"{label_of(local)} wins (decentralized)",
            "centralized": f"{label_of(central)} wins (centralized)",
            "tie": f"tie: within {100 * findings.trial.tie:g}%",
            "unclear": "unclear",
        }
        lead_in = f"lead of {label_of(local)} over {label_of(central)} in {measure}"
        if leads and (grid := findings.about.get("map")):
            yield Chart(
                f"winners{ending}",
                f"Who wins, by {' and '.join(grid['factors'])}: {against}",
                f"Each cell has the {lead_in}, and the colour of the winner. The framed cell is "
                "your scenario.",
                partial(_draw_map, grid, leads, key, lead_in),
            )
        if leads:
            yield Chart(
                f"lead{ending}",
                f"Every case: {against}",
                f"Right of the line the decentralized twin had the better {measure}. Bars are the "
                "intervals, paired by seed, and one within the grey band is a tie.",
                partial(_draw_leads, groups, leads, key, lead_in, findings.trial.tie),
            )


def _against(local: str, central: str) -> str:
    return f"{label_of(local)} against {label_of(central)}"


def _legend(figure: Figure, handles: list[Any], key: Mapping[str, str]) -> None:
    # Labels are set afterwards, as a legend skips those that begin with an underscore.
    legend = figure.legend(
        handles, [" "] * len(key), loc="upper right", ncols=1 if is_narrow(figure) else 2
    )
    for text, label in zip(legend.get_texts(), key.values(), strict=True):
        text.set_text(label)


def _legend_height(figure: Figure) -> float:
    return 0.15 + _LEGEND_ROW * (4 if is_narrow(figure) else 2)


def _draw_leads(
    groups: list[list[str]],
    leads: Mapping[str, Lead],
    key: Mapping[str, str],
    lead_in: str,
    tie: float,
    figure: Figure,
) -> None:
    narrow, width = is_narrow(figure), figure.get_figwidth()
    titles = {case: fill(lead.title, 28 if narrow else 48) for case, lead in leads.items()}
    rows, depth = {}, 0.0
    for group in filter(None, ([case for case in group if case in leads] for group in groups)):
        for case in group:
            tall = _ROW_GAP + _LINE_HEIGHT * len(titles[case].splitlines())
            rows[case], depth = depth + tall / 2, depth + tall
        depth += 1.5 * _ROW_GAP
    letters = max(len(line) for title in titles.values() for line in title.splitlines())
    left, bottom = 0.15 + LETTER * 0.92 * letters, 0.7 if narrow else 0.5
    figure.set_figheight(height := bottom + depth + _legend_height(figure))
    axes = figure.add_axes(
        (left / width, bottom / height, 1 - (left + 0.25) / width, depth / height)
    )
    axes.axvspan(-tie, tie, color=RULE, linewidth=0)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    for case, lead in leads.items():
        mark = _MARKS[lead.winner]
        if lead.low is not None and lead.high is not None:
            axes.hlines(rows[case], lead.low, lead.high, color=mark["color"])
        axes.plot(lead.lead, rows[case], **mark)
    axes.set_yticks(list(rows.values()), [titles[case] for case in rows], color=INK)
    axes.set_ylim(depth, -_ROW_GAP)
    axes.xaxis.set_major_locator(MaxNLocator(3 if narrow else 9, steps=[1, 2, 5]))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(fill(lead_in, 50 if narrow else 120), loc="right")
    _legend(figure, [Line2D([], [], **_MARKS[name]) for name in key], key)


def _draw_map(
    grid: Mapping[str, Any],
    leads: Mapping[str, Lead],
    key: Mapping[str, str],
    lead_in: str,
    figure: Figure,
) -> None:
    narrow, width = is_narrow(figure), figure.get_figwidth()
    columns, rows = grid["columns"], grid["rows"]
    left, bottom = (1.1, 1.15) if narrow else (1.6, 0.7)
    tall = _CELL_HEIGHT * len(rows)
    figure.set_figheight(height := bottom + tall + _legend_height(figure))
    axes = figure.add_axes((left / width, bottom / height, 1 - (left + 0.1) / width, tall / height))
    given = columns.index("as given"), rows.index("as given")
    for y, cases in enumerate(grid["cases"]):
        for x, lead in enumerate(map(leads.get, cases)):
            colour = _FILLS[lead.winner if lead else "unclear"]
            axes.add_patch(Rectangle((x - 0.49, y - 0.48), 0.98, 0.96, fc=colour, ec=RULE))
            text = f"{lead.lead:+z.1%}{lead.margin}" if lead else "not run"
            text = text.replace(" ±", "\n±") if narrow else text
            mine = ("\nyours" if narrow else "\nyour scenario") * ((x, y) == given)
            axes.text(x, y, text + mine, ha="center", va="center")
    corner = given[0] - 0.48, given[1] - 0.46
    axes.add_patch(Rectangle(corner, 0.96, 0.92, fill=False, ec=INK, linewidth=2))

    def title(name: str, letters: int) -> str:
        return fill(leads[name].title if name in leads else name, letters)

    across = int((width - left) / len(columns) / LETTER) - 1
    axes.set_xticks(range(len(columns)), [title(name, across) for name in columns], color=INK)
    axes.set_yticks(range(len(rows)), [title(name, 12 if narrow else 20) for name in rows])
    axes.tick_params(length=0, labelcolor=INK)
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(-0.5, len(rows) - 0.5))
    axes.set_xlabel(fill(f"In each cell, the {lead_in}", 50 if narrow else 120), loc="right")
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)
    _legend(figure, [Patch(fc=_FILLS[name], ec="#aab2bc") for name in key], key)
