import math

import pytest
from rich.cells import cell_len

from edgeflock.report.terminal import print_summary
from support.reports import summary_of

CITY = {"d flock": 159.4, "c planner": 160.6, "p lru:cooperate=true": -2547.6, "d none": 0}


@pytest.fixture
def shown(capsys, monkeypatch):
    def show(summary, terminal=False):
        for name, value in {
            "COLUMNS": "80",
            "TERM": "dumb",
            "TTY_COMPATIBLE": "01"[terminal],
        }.items():
            monkeypatch.setenv(name, value)
        print_summary(summary)
        return capsys.readouterr().out

    return show


def bounded(scores, **changes):
    summary = summary_of(scores, bound={"revenue": 200, "method": "LP over all slots"}, **changes)
    for totals in summary["policies"].values():
        totals["share_of_bound"] = totals["revenue"] / 200
    return summary


def rows(text):
    return [line.split() for line in text.splitlines()]


def test_the_default_run_is_one_table_in_80_columns(shown):
    text = shown(bounded(CITY), terminal=True)
    assert max(map(len, text.splitlines())) <= 80
    planner = ["planner", "160.6", "80.3%", "54.7%", "19.29", "118,962", "1,888", "0.380", "s"]
    assert rows(text)[rows(text).index(["centralized"]) + 1] == planner
    assert rows(text)[rows(text).index(["per-request"]) + 1][1:3] == ["-2,547.6", "n/a"]
    assert "Demand was forecast" in text


def test_a_wide_table_is_split_in_a_terminal_and_whole_in_a_pipe(shown):
    label = "examples/" + "長" * 12 + ".py:MyPolicy"
    summary = bounded({f"c {label}": 1234567.0}, objective="system-cost", higher_is_better=False)
    [piped] = [row for row in rows(shown(summary)) if row[:2] == [label, "1,234,567"]]
    text = shown(summary, terminal=True)
    assert max(map(cell_len, text.splitlines())) <= 80
    parts = [line.split()[1:] for line in text.splitlines() if line.startswith(f" {label}")]
    assert len(parts) > 1
    assert [cell for part in parts for cell in part] == piped[1:]


def test_notes_appear_only_when_not_zero(shown):
    summary = summary_of({"c a": 3, "c b": 2, "c e": 1})
    for label, notes in {"a": {"gap": 0.025}, "b": {"gap": 0}, "e": {"storage": math.inf}}.items():
        summary["policies"][label] |= notes
    text = " ".join(shown(summary).split())
    assert "a stopped short of a proven optimum: its largest remaining gap was 2.5%" in text
    assert "b stopped" not in text
    assert "e: storage reached inf" in text
