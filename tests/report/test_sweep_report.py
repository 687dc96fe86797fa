from itertools import permutations

import numpy as np
import polars as pl
import pytest
from scipy import stats

import edgeflock
from edgeflock.records.sweep import SweepResult
from edgeflock.report import write_report
from edgeflock.report.charts.curves import _numbers
from edgeflock.report.sweep import SweepFindings
from support.reports import HOSTILE, Overfill, Page, small_city

BEST = ": a against its twin b."
NOISY = np.array([50.0, 100.0, 150.0])


def sweep_of(*points, objective="revenue"):
    """A point maps `a`, which is decentralized, and `b`, which is not, to each seed's score."""

    def estimate(values):
        half = 0 if len(values) == 1 else stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
        mean = float(np.mean(values))
        low, high = (mean - half, mean + half) if len(values) > 1 else (None, None)
        return {"n": len(values), "mean": mean, "low": low, "high": high}

    means, differences = [], []
    for number, scores in enumerate(points):
        for measure in ("score", "revenue", "hit_ratio", "mean_latency", "message_bytes"):
            at = {"k": str(number), "measure": measure}
            means += [
                at | {"policy": label} | estimate(samples) for label, samples in scores.items()
            ]
            differences += [
                at | {"policy": a, "baseline": b} | estimate(np.subtract(scores[a], scores[b]))
                for a, b in permutations(scores, 2)
            ]
    about = {"objective": objective, "higher_is_better": objective == "revenue", "failures": []}
    about |= {"varied": {"k": list(map(str, range(len(points))))}, "repeats": len(points[0]["a"])}
    about["kinds"] = {"a": "decentralized", "b": "centralized"}
    about["twins"] = [["a", "b"]]
    tables = pl.DataFrame(), pl.DataFrame(means), pl.DataFrame(differences)
    return SweepFindings(SweepResult(about, None, *tables))


CLEAR = {"a": NOISY - 10, "b": NOISY}
CHANCE = {"a": np.array([160.0, 50.0, 105.0]), "b": NOISY}
TIED = {"a": NOISY, "b": NOISY}


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        # The policies' own intervals overlap, but b is ahead with every seed.
        (
            [CLEAR, CLEAR],
            [
                "b had the highest mean revenue at both points (a clear difference).",
                f"Going decentralized cost 10.0% (a clear difference){BEST}",
            ],
        ),
        (
            [CHANCE, CLEAR, CHANCE, TIED],
            [
                "a had the highest mean revenue at 2 of 4 points (which may be chance); "
                "b at 1 (a clear difference); a and b tied at 1.",
                "Going decentralized cost up to 10.0%, and at other points gained up to 5.0% "
                f"(clearly at 1 point; the rest may be chance){BEST}",
            ],
        ),
        (
            [TIED, TIED],
            [
                "a and b tied for the highest mean revenue at both points.",
                f"Going decentralized made no difference{BEST}",
            ],
        ),
        (
            [CHANCE],
            [
                "a earned most: 105.0, against 100.0 for b (which may be chance).",
                "Going decentralized gained 5.0% (which may be chance): a against its twin b.",
            ],
        ),
        (
            [{"a": [-5], "b": [-3]}, {"a": [4], "b": [8]}],
            [
                "b had the highest mean revenue at both points. No policy earned anything at 1 of "
                "2 points.",
                f"Going decentralized cost 2.000 to 4.000{BEST}",
                "With one seed, any difference may be chance.",
            ],
        ),
    ],
)
def test_the_answer_says_what_may_be_chance(points, expected):
    assert sweep_of(*points).answer == expected


def test_where_lower_is_better_the_lowest_wins():
    first, second = sweep_of(CLEAR, CLEAR, objective="delay").answer
    assert first.startswith("a had the lowest mean delay at both points")
    assert second.startswith("Going decentralized lowered the mean delay by 10.0%")


def test_the_table_gives_half_of_each_interval():
    assert sweep_of(CLEAR).table().rows[0][:4] == ("0", "b", "centralized", "100.00 ± 124.21")


@pytest.mark.parametrize(
    ("vary", "policies", "figure", "expected"),
    [
        ({}, {HOSTILE[0]: "mfu", HOSTILE[1]: "dca"}, "difference", f"{HOSTILE[0]} decentralized"),
        ({"network.capacity": [5, 500]}, {"a": "mfu", "b": Overfill()}, "revenue", "2 failed runs"),
        ({"network.capacity": [5, 9]}, {"b": Overfill()}, None, "No policy finished"),
        (
            {"objective.name": ["delay", "replicas"], "run.demand": ["forecast", "observed"]},
            ["mfu"],
            "revenue-2",
            "ranked by revenue",
        ),
    ],
)
def test_a_sweep_leaves_a_page(tmp_path, vary, policies, figure, expected):
    scenario = small_city("workload.slots=3")
    edgeflock.sweep(scenario, vary, policies, repeats=2, engine="inline", out=tmp_path)
    page = Page(tmp_path)
    assert expected in page.text
    assert [tag for tag, _ in page.tags].count("script") == 1
    figures = [attributes["id"] for tag, attributes in page.tags if tag == "figure"]
    assert figure in figures if figure else not figures


def test_a_sweep_exports_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr("edgeflock.report.page.MOST_CHARTS", 0)
    vary = {"network.capacity": ["5%", "9%"]}
    edgeflock.sweep(small_city(), vary, ["mfu"], repeats=2, engine="inline", out=tmp_path)
    _, table = write_report(tmp_path, tables=["latex"])
    assert r"\textbf{5\%} & \textbf{mfu}" in table.read_text()
    assert r"$\pm$" in table.read_text()
    assert "These are 0 of" in Page(tmp_path).text


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["2%", "10%"], [2, 10]),
        (["1kB", "1MB"], [1e3, 1e6]),
        (["15m", "1h"], [900, 3600]),
        (["5%", "20"], None),
        (["nmf", "ewma"], None),
    ],
)
def test_values_of_one_kind_make_a_curve(values, expected):
    assert _numbers(values) == expected
