import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import edgeflock as api
from edgeflock.records import sweep as records
from edgeflock.study.sweep.tables import interval
from edgeflock.study.sweep.vary import varied
from support.sweeps import SMALL, trouble, untimed


@pytest.fixture(scope="module")
def small():
    return api.load("city", SMALL, seed=7)


@pytest.fixture(scope="module")
def grid(small):
    vary = {"workload.size": [1, [1, 2]], "ol-medc.k": [1, 64]}
    return api.sweep(small, vary, ["ol-medc", "lru", "random-fill"], repeats=3, engine="inline")


def test_each_row_is_what_a_run_of_its_own_gives(small, grid):
    assert len(grid.runs) == 2 * 2 * 3 * 3
    assert grid.about["seeds"] == [7, 8, 9]
    for row in grid.runs.filter(seed=8).to_dicts():
        scenario = small.changed([f"workload.size={row['workload.size']}"], seed=8)
        policy = row["policy"].replace("ol-medc", f"ol-medc:k={row['ol-medc.k']}")
        totals = api.run(scenario, policy, engine="inline").summary["policies"][policy]
        del totals["decide_seconds"]
        assert {name: row[name] for name in totals} == pytest.approx(totals)
    assert grid.runs.filter(policy="ol-medc", seed=8)["score"].n_unique() > 2


def test_intervals_and_differences_are_those_of_scipy(grid):
    point = {"workload.size": "[1, 2]", "ol-medc.k": "1"}
    ours, theirs = (grid.runs.filter(**point, policy=p)["revenue"] for p in ("ol-medc", "lru"))
    wanted = {**point, "policy": "ol-medc", "measure": "revenue"}
    for table, test in (
        (grid.summary.filter(**wanted), stats.ttest_1samp(ours, 0)),
        (grid.differences.filter(**wanted, baseline="lru"), stats.ttest_rel(ours, theirs)),
    ):
        low, high = test.confidence_interval(0.95)
        expected = (3, (low + high) / 2, low, high)
        assert table.select("n", "mean", "low", "high").row(0) == pytest.approx(expected)


@given(st.lists(st.integers(-1000, 1000) | st.just(np.nan), min_size=1, max_size=9))
def test_an_interval_leaves_out_failed_runs(values):
    kept = [value for value in values if not np.isnan(value)]
    n, mean, half = interval(np.array(values, float))
    assert n == len(kept)
    assert mean == pytest.approx(np.mean(kept)) if kept else np.isnan(mean)
    if len(kept) > 1:
        assert half == pytest.approx(stats.t.ppf(0.975, n - 1) * np.std(kept, ddof=1) / n**0.5)
    else:
        assert np.isnan(half)


def test_values_are_cut_at_commas_outside_brackets_and_quotes():
    typed = 'a.b = 5%, [1,[2,3]],{min=1,max=2},"x,y=]",-1'
    assert varied([typed]) == {"a.b": ["5%", "[1,[2,3]]", "{min=1,max=2}", '"x,y=]"', "-1"]}
    values = [np.int64(3), True, {"mean": 1.5}, ("1MB", 2)]
    assert varied({"a.b": values}) == {"a.b": ["3", "true", "{mean = 1.5}", '["1MB", 2]']}


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (["network.capacty=1,2"], "Did you mean 'capacity'"),
        (["netwrk.capacity=1,2"], "Did you mean 'network'"),
        (["network.sites=3,0"], "--vary network.sites=0"),
        (["ol-medc.k=1,soon"], "k cannot be 'soon'"),
        (["ol-medc.q=1"], "no parameter 'q'"),
        (["flock.k=1"], "--policy"),
        (["network.sites"], "table.key=a,b,c"),
        (["network.sites=3,,4"], "left empty"),
        (["network.sites=3,3"], "given twice"),
        (["network.sites=3", "network.sites=4"], "given twice"),
        (["network.radius=[1,2"], "brackets"),
        (["run.seed=1,2"], "--repeats"),
        (["network.sites=\x1b[2J]"], r"\\x1b"),
        ({"network.sites": 3}, "needs a list"),
        ({"network.sites": range(1, 10**9)}, "more than 10,000 points"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_written(small, tmp_path, vary, message):
    with pytest.raises(api.InputError, match=message):
        api.sweep(small, vary, "ol-medc", engine="inline", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_varied_parameter_replaces_a_typed_one_and_spares_other_policies(small, tmp_path):
    log = tmp_path / "log"
    policies = {"tuned": "ol-medc:k=9", "counted": trouble(tmp_path, log=log)}
    result = api.sweep(small, ["ol-medc.k=1,64"], policies, repeats=2, engine="inline")
    plain = api.sweep(small, (), ["ol-medc:k=1", "ol-medc:k=64"], repeats=2, engine="inline")
    assert result.runs.filter(policy="tuned")["score"].equals(plain.runs["score"])
    assert (len(result.runs.filter(policy="counted")), log.read_text()) == (4, "xx")


def test_a_failure_is_named_and_only_it_is_tried_again(small, tmp_path):
    (trigger := tmp_path / "trigger").touch()
    bad = trouble(tmp_path, trigger=trigger, log=tmp_path / "log")
    arguments = small, {"network.sites": [4, 5]}, {"bad": bad, "lru": "lru"}
    options = {"repeats": 2, "engine": "inline", "out": tmp_path / "out"}
    result = api.sweep(*arguments, **options)
    assert [text.partition(" failed")[0] for text in result.failures] == [
        "bad (network.sites=5, seed 7)",
        "bad (network.sites=5, seed 8)",
    ]
    assert "five sites" in result.failures[0]
    assert (len(result.runs), set(result.differences["network.sites"])) == (6, {"4"})
    trigger.unlink()
    result = api.sweep(*arguments, **options, resume=True)
    assert (result.failures, len(result.runs)) == ([], 8)
    assert (tmp_path / "log").read_text() == "x" * 6


def test_a_folder_is_never_overwritten_or_resumed_with_other_inputs(small, tmp_path):
    options = {"engine": "inline", "out": tmp_path, "repeats": 1}
    vary, policies = {"network.sites": [3]}, {"p": "ol-medc"}
    api.sweep(small, vary, policies, **options)
    before = (tmp_path / "runs.csv").read_bytes()
    with pytest.raises(api.InputError, match="holds an earlier run"):
        api.sweep(small, vary, policies, **options)
    with pytest.raises(api.InputError, match="holds an earlier run"):
        api.run(small, "none", engine="inline", out=tmp_path)
    for arguments in (
        (small.changed(seed=1), vary, policies),
        (small, {"network.sites": [4]}, policies),
        (small, vary, {"p": "ol-medc:k=2"}),
    ):
        with pytest.raises(api.InputError, match="cannot be resumed"):
            api.sweep(*arguments, **options, resume=True)
    (tmp_path / "finished.jsonl").unlink()
    api.sweep(small, vary, policies, **options, resume=True)
    assert (tmp_path / "runs.csv").read_bytes() == before


def test_a_torn_line_and_another_builds_runs_are_dropped(tmp_path):
    records.Journal(tmp_path).add({0: {"score": 1.0}})
    with (tmp_path / "finished.jsonl").open("a") as file:
        file.write(json.dumps(["other", 1, {"score": 2.0}]) + '\n["cut sh')
    journal = records.Journal(tmp_path)
    assert journal.outdated == 1
    journal.add({2: {"score": 3.0}})
    assert records.Journal(tmp_path).finished == {0: {"score": 1.0}, 2: {"score": 3.0}}


def test_a_label_stays_text_and_one_seed_has_no_interval(small, tmp_path):
    label = '=SUM(1,"2")'
    policies = {label: "lru", "none": "none"}
    result = api.sweep(small, (), policies, repeats=1, engine="inline", out=tmp_path)
    for name in ("runs.csv", "summary.csv", "differences.csv"):
        first = next(csv.DictReader((tmp_path / name).read_text().splitlines()))
        assert first["policy"] == f"'{label}"
    assert result.runs["policy"].to_list() == [label, "none"]
    assert result.summary["low"].null_count() == len(result.summary)


def test_authentication_is_off_unless_asked_for_and_changes_nothing(small):
    plain, checked = (
        api.sweep(scenario, (), "dca", repeats=1, engine="inline")
        for scenario in (small, small.changed(["run.authenticate=true"]))
    )
    assert not plain.about["settings"]["run"]["authenticate"]
    assert checked.about["settings"]["run"]["authenticate"]
    assert untimed(plain) == untimed(checked)


def test_a_label_cannot_name_one_value_and_run_others():
    with pytest.raises(api.InputError, match="fixes it"):
        api.sweep("city", ["ol-medc.k=1,2"], ["ol-medc:k=4"], engine="inline")
