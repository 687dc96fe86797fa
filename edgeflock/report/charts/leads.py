"""The chart of `edgeflock compare`: the decentralized twin's lead in each case."""

from collections.abc import Iterator, Mapping
from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from edgeflock.report.charts.canvas import LETTER, Chart, is_narrow, label_of
from edgeflock.report.charts.styles import INK, MUTED, RULE, PolicyStyle
from edgeflock.report.twins import TIE, Lead, TwinFindings

_ROW_HEIGHT = 0.22


def lead_charts(findings: TwinFindings, styles: Mapping[str, PolicyStyle]) -> Iterator[Chart]:
    """One chart for each pair of twins, with a row for each case."""
    groups = [findings.varied["case"][:1], *findings.about["factors"].values()]
    for number, (local, central) in enumerate(findings.twins, 1):
        leads = {lead.case: lead for lead in findings.leads if lead.pair == (local, central)}
        if leads:
            yield Chart(
                "lead" + f"-{number}" * (len(findings.twins) > 1),
                f"{label_of(local)} against {label_of(central)}",
                f"Right of the line the decentralized twin had the better {findings.score.title}. "
                "Bars are 95% intervals, paired by seed, and the grey band is a tie. A mark has "
                "the colour of the twin that won, and is grey where neither did.",
                partial(_draw, groups, leads, styles),
            )


def _draw(
    groups: list[list[str]],
    leads: Mapping[str, Lead],
    styles: Mapping[str, PolicyStyle],
    figure: Figure,
) -> None:
    rows, row = {}, 0.0
    for group in groups:
        for case in group:
            rows[case], row = row, row + 1
        row += 0.5
    width, height = figure.get_figwidth(), 0.6 + _ROW_HEIGHT * row
    left = min(0.15 + LETTER * 0.92 * max(map(len, rows)), width - 1.5)
    figure.set_figheight(height)
    axes = figure.add_axes(
        (left / width, 0.5 / height, 1 - (left + 0.25) / width, 1 - 0.55 / height)
    )
    axes.axvspan(-TIE, TIE, color=RULE, linewidth=0)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    for case, lead in leads.items():
        style = {
            "decentralized": styles[lead.decentralized],
            "centralized": styles[lead.centralized],
        }
        dot = style[lead.winner].dot(6) if lead.winner in style else {"color": MUTED, "marker": "o"}
        if lead.low is not None and lead.high is not None:
            axes.hlines(rows[case], lead.low, lead.high, color=dot["color"], gid=dot.get("gid"))
        axes.plot(lead.lead, rows[case], **dot)
    axes.set_yticks(list(rows.values()), list(rows), color=INK)
    axes.set_ylim(row - 0.7, -0.8)
    axes.xaxis.set_major_locator(MaxNLocator(3 if is_narrow(figure) else 9, steps=[1, 2, 5]))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("lead of the decentralized twin", loc="right")
