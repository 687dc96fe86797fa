"""The sequential trial, the levels of its factors, and what the page shows of them."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import edgeflock
from edgeflock.cli import build
from edgeflock.records.sweep import slots_of
from edgeflock.records.trial import PairedScores, Trial
from edgeflock.report.content import read_content
from edgeflock.report.twins import TwinFindings
from edgeflock.study.compare import compare_in, comparison
from edgeflock.study.run import Options
from edgeflock.study.sweep import Workers
from edgeflock.study.sweep.stages import stages
from support.reports import small_city

QUIET = Options("inline", kept=False)


@pytest.fixture(scope="module")
def planned():
    return comparison(small_city(), factors=["loss", "churn"], budget=18)


def verdicts(planned, draw):
    """Plays the design's stages with scores from `draw`. Gives each case's verdict and seeds."""
    finished = {}
    for stage in stages(planned, finished):
        assert 0 <= stage.spared <= planned.runs - len(finished) - sum(map(len, stage.cells))
        for number in (number for cell in stage.cells for number in cell):
            finished[number] = {"score": draw(*planned.run(number))}
    scores = []
    for contest in planned.contests:
        numbers = ([planned.number(v, r) for r in range(len(planned.seeds))] for v in contest)
        scores.append(
            PairedScores(*([finished[n]["score"] for n in ns if n in finished] for ns in numbers))
        )
    return [
        (planned.trial.verdict(own, scores[0] if case else None, True), len(own.ours))
        for case, own in enumerate(scores)
    ]


def test_equal_twins_get_a_winner_in_at_most_one_comparison_in_twenty(planned):
    def false_wins(planned, comparisons):
        random = np.random.default_rng(0)
        every = [verdicts(planned, lambda *_: random.gamma(9, 11)) for _ in range(comparisons)]
        return np.mean([any("central" in found.winner for found, _ in each) for each in every])

    class Uncorrected(Trial):
        def interval(self, *scores):
            return Trial([0]).interval(*scores)

    assert false_wins(planned, 100) <= 0.05
    assert false_wins(replace(planned, trial=Uncorrected(planned.trial.looks)), 20) > 0.3


def test_a_case_gets_seeds_until_it_is_settled_or_the_budget_ends(planned):
    random = np.random.default_rng(0)
    cases = {"30% of sites down in turn": (0, 0.01), "10% of messages lost": (-9, 0.5)}

    def draw(variant, _):
        lead, noise = cases.get(variant.point["case"], (0, 30))
        return 100 + lead * (variant.label == "flock") + random.normal(0, noise)

    given, *others = [(found.winner, seeds) for found, seeds in verdicts(planned, draw)]
    assert given == ("unclear", 90)
    assert sorted(others) == [("centralized", 5), ("tie", 5), *[("unclear", 18)] * 6]


def test_cases_that_differ_little_from_the_scenario_as_given_share_its_seeds(planned):
    cases = list(planned.varied["case"])
    true_lead = dict(zip(cases, np.linspace(0, 0.8, len(cases)), strict=True))

    def draw(variant, seed):
        lead = true_lead[variant.point["case"]] + of_seed[seed] + random.normal(0, 0.03)
        return 100 + lead * (variant.label == "flock")

    random, missed, followed = np.random.default_rng(0), 0, []
    for _ in range(60):
        of_seed = random.normal(0, 0.5, planned.seeds.stop)
        found = verdicts(planned, draw)
        missed += any(
            not each.interval.low <= lead / 100 <= each.interval.high
            for (each, _), lead in zip(found, true_lead.values(), strict=True)
        )
        followed += [(each.winner, seeds) for each, seeds in found if each.follows]
    assert missed <= 3
    assert len(followed) > 200
    assert {seeds for _, seeds in followed} == {12}
    assert np.mean([winner == "unclear" for winner, _ in followed]) < 0.05


def test_the_map_crosses_every_level_with_every_level(planned):
    grid = planned.about["map"]
    assert grid["cases"][0] == grid["columns"]
    assert [row[0] for row in grid["cases"]] == grid["rows"]
    (corner,) = {v.changes for v in planned.variants if v.point["case"] == grid["cases"][2][2]}
    faults = small_city(*corner).faults
    assert [fault.rate for fault in faults if fault.kind == "message-loss"] == [0.4]
    down = [fault for fault in faults if fault.kind == "site-down"]
    assert [(fault.start, fault.end, len(fault.sites)) for fault in down] == [
        (slot, slot + 1, 2) for slot in range(6)
    ]


def test_the_times_of_a_case_are_those_in_its_name():
    scenario = small_city("network.latency=4")
    planned = comparison(scenario, factors=["slot", "links", "distance"], repeats=2)
    changes = {variant.point["case"]: variant.changes for variant in planned.variants}

    def shares(case):
        """Of a slot: the time over a link, to the coordinator, and for a message."""
        control = scenario.changed(changes[case]).control
        times = 4 * control.latency_seconds, control.coordinator_latency * control.latency_seconds
        return [time / control.slot_seconds for time in (*times, control.message_seconds)]

    assert shares("1s slots and links of 50ms") == pytest.approx([0.05, 0.025, 2e-5])
    assert shares("1s slots and coordinator 300ms away") == pytest.approx([0.005, 0.3, 2e-5])
    assert shares("links of 50ms") == pytest.approx(np.array([0.05, 0.025, 2e-5]) / 3600)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    changes = "network.sites=2", "workload.slots=4", "run.policies=['ol-medc', 'mfu']"
    scenario, out = small_city(*changes), tmp_path_factory.mktemp("compare")
    planned = comparison(scenario, factors=["size", "outage"], budget=2, axes=["outage", "price"])
    return planned, compare_in(out, planned, Workers(), QUIET)


@pytest.mark.medium
def test_the_page_has_a_map_an_outage_and_the_load_as_the_network_grows(played):
    _, result = played
    content = read_content(result.folder)
    names = ["winners", "lead", "outage", "message-bytes", "busiest-node-bytes"]
    assert [chart.name for chart in content.charts] == names
    drawn = [chart.saved("svg", live_text=True).decode() for chart in content.charts[:2]]
    for words in ("lead of flock over central-flock in revenue", "central-flock wins"):
        assert all(words in svg for svg in drawn)
    assert "your scenario" in drawn[0]
    slots = slots_of(result).filter(policy="flock", seed=1)
    run = result.runs.filter(case=slots["case"][0], policy="flock", seed=1)
    assert slots["score"].sum() == pytest.approx(run["score"].item())


@pytest.mark.medium
def test_the_best_of_each_kind_comes_from_the_scenarios_policies_and_the_planner(played):
    _, result = played
    means = edgeflock.SweepResult.read(result.folder / "rivals").summary.filter(measure="score")
    score = dict(means["policy", "mean"].rows())
    central = max(["planner", "ol-medc", "central-flock"], key=score.get)
    local = max(["flock", "mfu"], key=score.get)
    lead = score[local] / score[central] - 1
    sentence = TwinFindings(result).answer[-1]
    assert f"is {central}, and the best without is {local}, whose lead is {lead:+z.1%}" in sentence


@pytest.mark.medium
def test_a_resumed_comparison_ends_as_an_unbroken_one(played, tmp_path):
    planned, whole = played
    shutil.copy(whole.folder / "begun.json", tmp_path)
    lines = (whole.folder / "finished.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "finished.jsonl").write_text("".join(lines[:-5]))
    resumed = compare_in(tmp_path, planned, Workers(), replace(QUIET, resume=True))
    assert TwinFindings(resumed).leads == TwinFindings(whole).leads
    assert slots_of(resumed).equals(slots_of(whole))
    assert json.loads((tmp_path / "sweep.json").read_text())["seeds"] == [1, 2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--map outage", "two different factors"),
        ("--map outage,prices", "Did you mean 'price'"),
        ("--repeats 3 --budget 9", "--budget has no effect"),
        ("--tie nan", "from 0 to below 100"),
        ("--factor price --set objective.name=replicas", "no price for bytes"),
    ],
)
def test_a_mistake_says_what_to_do(words, message):
    done = CliRunner().invoke(build(), ["compare", "city", *words.split()])
    assert message in str(done.exception)


@pytest.mark.medium
def test_the_clock_brings_distance_and_thin_links_to_per_request_twins(tmp_path):
    sizes = "workload.size=['1MB', '8MB']", "network.capacity=20MB", "network.sites=3"
    scenario = small_city(*sizes, "run.policies=['flock-cache']", "workload.slots=3")
    planned = comparison(scenario, factors=["links"], repeats=2)
    result = compare_in(tmp_path, planned, Workers(), QUIET)
    slow, thin = planned.about["factors"]["links"]
    assert [lead.case for lead in TwinFindings(result).leads] == ["as given", slow, thin]
    runs = result.runs.filter(policy="flock-cache", seed=1)
    waits = dict(runs["case", "mean_response_seconds"].rows())
    assert waits["as given"] is None
    assert waits[thin] > 10 * waits[slow] > 0


@pytest.mark.medium
def test_a_case_with_a_failed_run_has_no_winner(played):
    _, result = played
    findings = TwinFindings(result)
    case = findings.leads[-1].case

    def winners(*failures):
        lenient = result.about["trial"] | {"tie": 1e9}
        about = result.about | {"trial": lenient, "failures": list(failures)}
        return [lead.winner for lead in TwinFindings(replace(result, about=about)).leads]

    assert set(winners()) == {"tie"}
    *others, last = winners({"point": {"case": case}, "policy": "flock", "seed": 3, "error": "x"})
    assert (set(others), last) == ({"tie"}, "unclear")
