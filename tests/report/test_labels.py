"""Policies' labels and kinds, and axes that say what they show."""

import pytest
from matplotlib.figure import Figure

import edgeflock
from edgeflock.report.content import read_content
from edgeflock.report.run import RunFindings
from edgeflock.study.planning import labelled
from edgeflock.study.sweep.design import design
from support.reports import small_city


@pytest.mark.parametrize(
    ("text", "label", "policy"),
    [
        ("ol-medc:k=4", "ol-medc:k=4", "ol-medc:k=4"),
        ("Ours = flock", "Ours", "flock"),
        ("OL-MEDC (k=4)=ol-medc:k=4", "OL-MEDC (k=4)", "ol-medc:k=4"),
        ("mine=dir/a.py:A:x=1", "mine", "dir/a.py:A:x=1"),
        ("ol-medc,k=4", "ol-medc,k=4", "ol-medc,k=4"),
        ("k=v/a.py:A", "k=v/a.py:A", "k=v/a.py:A"),
    ],
)
def test_a_label_comes_before_the_policy(text, label, policy, tmp_path, monkeypatch):
    (tmp_path / "k=v").mkdir()
    (tmp_path / "k=v" / "a.py").touch()
    monkeypatch.chdir(tmp_path)
    assert labelled([text], small_city()) == {label: policy}


def test_a_labelled_policy_can_be_varied_by_its_label():
    planned = design(small_city(), {"Theirs.k": [1, 4]}, 1, ["Theirs=ol-medc"])
    assert [(each.label, each.policy.k) for each in planned.variants] == [
        ("Theirs", 1),
        ("Theirs", 4),
    ]


def test_caches_alone_are_ranked_by_the_bill_and_nothing_is_said_of_a_forecast():
    summary = edgeflock.run(small_city(), ["lru", "lfu", "none"], engine="inline").summary
    findings = RunFindings(summary)
    bills = {label: totals["bill"] for label, totals in summary["policies"].items()}
    assert findings.ranking.order == sorted(bills, key=bills.get)
    assert "lowest bill" in findings.answer[0]
    assert "revenue" not in [*findings.headline, *findings.charted]
    assert not any("Demand was" in note for note in findings.notes)


def test_a_cache_that_confers_is_shown_with_where_it_decides():
    about = design(small_city(), (), 1, ["A=flock-cache", "B=central-cache", "lru"]).about
    assert about["decided"] == {"A": "decentralized", "B": "centralized"}


def test_a_sweep_of_nothing_names_its_policies_and_a_ratio_stays_a_ratio(tmp_path, monkeypatch):
    monkeypatch.setattr("edgeflock.report.write_report", lambda _: None)
    noisy = small_city("workload.requests=2")
    edgeflock.sweep(noisy, (), ["lru", "B=mfu"], repeats=2, engine="inline", out=tmp_path)
    content = read_content(tmp_path)
    assert content.findings.mean((), "lru", "hit_ratio").low < 0
    (chart,) = (chart for chart in content.charts if chart.name == "hit-ratio")
    chart.draw(figure := Figure((9, 1)))
    (axes,) = figure.axes
    assert {text.get_text() for text in axes.get_xticklabels()} == {"lru", "B"}
    assert -0.03 < min(axes.get_ylim()) < max(axes.get_ylim()) < 1.03
