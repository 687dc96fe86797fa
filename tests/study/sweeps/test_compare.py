import json

import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import edgeflock
from edgeflock.cli import build
from edgeflock.records.trial import winner_of
from edgeflock.report.twins import TwinFindings
from edgeflock.study.compare import comparison
from edgeflock.study.registry import policy_from
from edgeflock.study.run import Options
from edgeflock.study.sweep import Workers, sweep_in
from edgeflock.study.twins import twins_among
from support.places import TOP
from support.reports import Page, access_log, small_city

TWINS = """
import edgeflock

class Here(edgeflock.SitePolicy):
    twin = "There"

    def decide(self, site):
        site.hold(range(3))

class There(edgeflock.CentralPolicy):
    def place(self, view):
        return {site: range(3) for site in range(view.world.sites)}
"""


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["central-flock", "planner", "flock"], [["flock", "central-flock"]]),
        (["central-cache", "lru", "flock-cache"], [["flock-cache", "central-cache"]]),
        (["flock-cache:without=prefetch", "central-cache"], []),
        (["flock:horizon=2", "central-flock"], []),
        (["flock:horizon=8", "central-flock"], [["flock:horizon=8", "central-flock"]]),
        (["flock", "flock:rounds=64", "ol-medc"], []),
    ],
)
def test_twins_need_the_same_rule_and_parameters(names, expected):
    assert twins_among({name: policy_from(name) for name in names}) == expected


def test_a_subclass_is_no_twin():
    class Mine(type(policy_from("flock"))):
        pass

    assert twins_among({"a": Mine(), "b": policy_from("central-flock")}) == []


def test_a_twin_is_added_with_the_same_parameters_and_every_factor_is_varied():
    planned = comparison(small_city(), ["flock:horizon=2"], repeats=2)
    assert planned.about["twins"] == [["flock:horizon=2", "central-flock:horizon=2"]]
    assert " ".join(planned.about["factors"]) == (
        "size drift distance links slot price loss partition outage churn"
    )


def test_the_scenarios_own_twins_are_compared_and_only_the_clock_delays_caches():
    planned = comparison(small_city("run.policies=['lru', 'flock-cache']"), repeats=2)
    assert planned.about["policies"] == ["flock-cache", "central-cache"]
    assert list(planned.about["skipped"]) == ["distance", "links", "slot"]
    assert planned.about["objective"] == "traffic"


def test_a_policy_without_a_twin_is_refused():
    with pytest.raises(edgeflock.InputError, match="'ol-medc' has no twin"):
        comparison(small_city(), ["ol-medc"])


def test_what_a_file_fixes_is_left_out_and_said():
    planned = comparison(edgeflock.load(TOP / "examples" / "four-sites"), repeats=2)
    assert {"size", "drift"} <= set(planned.about["skipped"])


def test_a_log_that_names_its_sites_keeps_them():
    log = TOP / "tests" / "scenario" / "cases" / "logs" / "sites-from-the-log" / "requests.csv"
    skipped = comparison(edgeflock.load(log), repeats=2).about["skipped"]
    assert skipped["size"] == "the requests name their sites."


def test_a_continental_network_grows_within_the_largest_area():
    cdn = edgeflock.load("cdn", ["workload.items=50", "workload.requests=50"])
    planned = comparison(cdn, factors=["size"], repeats=2)
    assert planned.about["factors"] == {"size": ["6 sites", "24 sites", "48 sites"]}
    assert len(planned.about["twins"]) == 2


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0.001, 0.004, "tie"),
        (0.001, 0.02, "decentralized"),
        (-0.02, -0.001, "centralized"),
        (-0.02, 0.001, "unclear"),
        (-0.011, 0.009, "unclear"),
        (None, None, "unclear"),
    ],
)
def test_who_wins(low, high, expected):
    assert winner_of(low, high) == expected


@pytest.mark.parametrize(("objective", "sign"), [("revenue", 1), ("traffic", -1)])
def test_the_sentences_follow_the_runs(tmp_path, objective, sign):
    (file := tmp_path / "twins.py").write_text(TWINS)
    changes = [f"objective.name={objective}", "workload.size=1", "workload.drift=0"]
    scenario = small_city(*changes, "workload.slots=1", "workload.items=4", "run.demand=observed")
    planned = comparison(scenario, [f"{file}:Here"], ["outage"], repeats=5)
    result = sweep_in(tmp_path / "out", planned, Workers(), Options("inline"))
    here, there = (
        result.runs.filter(case="no coordinator for 1 slot", policy=f"{file}:{name}")["score"]
        for name in ("Here", "There")
    )
    scale = abs(there.mean()) or here.mean()
    # Two cases share the 5%.
    low, high = stats.ttest_rel(here, there).confidence_interval(0.975)
    lead, half = sign * (low + high) / 2 / scale, (high - low) / 2 / scale
    first, messages, local, central = TwinFindings(result).answer
    sent = result.runs.filter(case="as given", policy=f"{file}:There")["message_bytes"].mean()
    assert messages.endswith(f"0 B of messages in a run, and {file}:There {sent:.4g} B.")
    assert first.endswith("tie (+0.0% ± 0.0%).")
    assert local.endswith(f"with no coordinator for 1 slot (extreme), by {lead:.1%} ± {half:.1%}.")
    assert central.endswith("wins in no changed case.")
    assert local in Page(tmp_path / "out").text


def test_a_bare_log_is_compared_by_one_command(tmp_path):
    words = ["compare", str(access_log(tmp_path)), "--factor=outage", "--repeats=2", "--json"]
    words += ["--set=network.sites=3", "--set=workload.slot_length=1h"]
    words += ["--engine=inline", f"--out={tmp_path / 'out'}"]
    done = CliRunner().invoke(build(), words)
    assert "this one is assumed" in done.stderr
    leads, runs = json.loads(done.stdout)["leads"], pl.read_csv(tmp_path / "out" / "runs.csv")
    assert len(leads) == 3
    for lead in leads:
        local, central = (
            runs.filter(case=lead["case"], policy=name)["bill"].mean()
            for name in ("flock-cache", "central-cache")
        )
        assert lead["lead"] == pytest.approx(1 - local / central, abs=1e-9)
        title = lead["case"] + " (extreme)" * lead["extreme"]
        assert f"{title} {1 - local / central:+z.1%}" in Page(tmp_path / "out").text
