import json
from contextlib import nullcontext

import numpy as np
import pytest
import xlsxwriter

import edgeflock as api
from edgeflock.report.content import read_content
from edgeflock.study.papers import Published, paper_named
from edgeflock.study.papers.figures import compare
from edgeflock.study.papers.reproduce import Reproduction
from edgeflock.study.run import Options
from edgeflock.study.runner import ProgressListener
from edgeflock.study.sweep import Workers
from support.places import DATA, edgeflock, needs_data

SETS = {"medc": 7, "cedc": 9, "edc": 3, "tedc": 6, "dynamic": 5}


def reproduce(out, **request):
    options = Options("inline", kept=False)
    sets = Reproduction(request).run(
        out, Workers(), options, lambda *_: nullcontext(ProgressListener())
    )
    return list(sets)


@pytest.mark.parametrize("name", SETS)
def test_every_published_figure_names_something_that_its_set_runs(name):
    paper = paper_named(name)
    assert len({experiment.name for experiment in paper.sets}) == SETS[name]
    for experiment in paper.sets:
        assert len(experiment.vary) + bool(experiment.modes) + bool(experiment.rent) <= 1
        assert set(experiment.show) <= set(paper.measures)
        points = [None, *(str(value) for values in experiment.vary.values() for value in values)]
        for figure in experiment.figures:
            assert figure.measure in experiment.show
            assert (None if figure.at is None else str(figure.at)) in points
            assert {*figure.paper, figure.policy} <= {
                None,
                *(experiment.policies or paper.policies),
            }
            assert bool(figure.policy) == bool(figure.percent)


@needs_data
@pytest.mark.parametrize("name", SETS)
def test_every_set_lays_out_at_full_size(name):
    skipped = Reproduction({"paper": name, "data": DATA / "eua", "full": True}).skipped
    assert len(skipped) == (name == "tedc")


def test_percentages_compare_means_over_the_set():
    found = {
        "1": {"a": np.array([1.0, 5, np.nan]), "b": np.array([4.0, 4, 4])},
        "2": {"a": np.array([2.0, 4, 1]), "b": np.array([2.0, 6, 4])},
    }
    for percent, expected in (("of", 75), ("above", -25), ("below", 25)):
        published = Published(measure="m", policy="a", percent=percent, paper={"b": 1})
        (figure,) = compare(published, found, "t.k")
        assert (figure.ours, figure.n) == (pytest.approx(expected), 2)
    (figure,) = compare(Published(measure="m", at=2, paper={"b": 1}), found, "t.k")
    assert (figure.figure, figure.ours) == ("m at k=2: b", 4)


def test_the_interval_of_a_ratio_covers_the_truth_95_times_in_100():
    random, covered = np.random.default_rng(0), 0
    published = Published(measure="m", policy="a", percent="of", paper={"b": 1})
    for _ in range(1000):
        luck = random.uniform(5, 15, 20)
        found = {"": {"a": luck - 2 + random.normal(size=20), "b": luck}}
        (figure,) = compare(published, found, "")
        covered += figure.low < 80 < figure.high
    assert 925 < covered < 975


def test_the_command_prints_the_papers_figure_beside_ours(tmp_path):
    job = ["reproduce", "dynamic", "--only", "3b", "--only", "4a", "--engine", "inline"]
    done = edgeflock(*job, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines()]
    assert ["250", "68.5427", "68.7746", "68.8658"] in rows
    assert ["megabytes", "rented", "400", "350.0"] in rows
    assert "4a,megabytes rented,400,350" in (tmp_path / "figures.csv").read_text()
    again = edgeflock("reproduce", "--resume", "--out", tmp_path, "--json")
    assert [experiment["name"] for experiment in json.loads(again.stdout)["sets"]] == ["3b", "4a"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"paper": "mdec"}, "Did you mean 'medc'"),
        ({"paper": "edc", "only": ["9"]}, "Choose from 1, 2.1, 2.2"),
        ({"paper": "edc"}, "git clone"),
        ({"paper": "tedc", "only": ["shanghai"]}, "needs the Shanghai Telecom station list"),
    ],
)
def test_a_mistake_says_what_to_do(given, message):
    with pytest.raises(api.InputError, match=message):
        Reproduction(given)


@needs_data
def test_a_shortened_set_says_so_and_measures_a_slot(tmp_path):
    changes, data = ["workload.slots=2", "network.site_sample=3"], DATA / "eua"
    (findings,) = reproduce(
        tmp_path, paper="medc", only=["2"], repeats=1, data=str(data), set=changes
    )
    assert findings.extent == "1 repeat of 2 slots, where the paper has 100 repeats of 100 slots"
    scenario = api.load("paper-medc", [*changes, "network.cost=[0, 2]"], data)
    revenue = api.run(scenario, "ol-medc", engine="inline").slots["revenue"].mean()
    assert findings.means["revenue"]["cost"]["ol-medc"] == pytest.approx(revenue)


@needs_data
@pytest.mark.medium
def test_a_set_over_time_is_drawn_slot_by_slot_beside_the_published_figures(tmp_path):
    changes, data = ["workload.slots=3", "network.site_sample=3"], DATA / "eua"
    (findings,) = reproduce(
        tmp_path, paper="cedc", only=["1"], repeats=2, data=str(data), set=changes
    )
    content = read_content(tmp_path / "set-1")
    assert content.published.rows[0][:2] == ("system cost: cedc-o, % below oo", "8.6")
    assert [chart.title for chart in content.charts[:5:4]] == [
        "System cost over time",
        "Latency over time",
    ]
    for chart in content.paper["charts"]:
        for policy, values in chart["by_slot"].items():
            assert np.mean(values) == pytest.approx(findings.means[chart["measure"]][""][policy])
    scenarios = (api.load("paper-cedc", changes, data, seed) for seed in (1, 2))
    slots = [api.run(scenario, "do", engine="inline").slots["score"] for scenario in scenarios]
    assert content.paper["charts"][0]["by_slot"]["do"] == pytest.approx(np.mean(slots, axis=0))


def test_computation_times_are_compared_as_ratios_of_the_slowest_point():
    found = {
        "1": {"a": np.array([1.0, 1]), "b": np.array([30.0, 30])},
        "2": {"a": np.array([2.0, 2]), "b": np.array([8.0, 8])},
    }
    published = Published(measure="time", times="a", paper={"a": 0.01, "b": 2.5})
    (figure,) = compare(published, found, "t.k", peak=True)
    assert figure[:3] == ("time: b, times a", 250, 15)


def test_the_shanghai_set_reads_a_station_list_without_a_header(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "stations.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["上海", "far away", 39.9, 116.4])
        for row in range(1, 13):
            sheet.write_row(row, 0, ["上海", f"road {row}", 31.23 + row / 2000, 121.5])
    changes = ["workload.slots=1", "workload.items=2"]
    request = {"only": ["shanghai"], "repeats": 1, "data": str(tmp_path), "set": changes}
    (findings,) = reproduce(tmp_path / "out", paper="tedc", **request)
    assert findings.means["% served"][""]["tedc-ip"] == 100
