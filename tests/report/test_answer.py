import pytest

from edgeflock.report.run import RunFindings
from support.reports import summary_of

KINDS = ": a against its twin b."
TWINS = [["a", "b"]]


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ({}, ["No policy finished."]),
        ({"d a": 12.5}, ["a earned 12.50."]),
        ({"d a": -3}, ["a earned nothing: its revenue was -3.000."]),
        ({"c b": 156.19, "c a": 156.21}, ["a earned most: 156.2, just ahead of b."]),
        ({"c b": 100, "c a": 110}, ["a earned most: 110.0, which is 10.0% more than b."]),
        (
            {"d a": 90, "c b": 100},
            [
                "b earned most: 100.00, against 90.00 for a.",
                f"Going decentralized cost 10.0%{KINDS}",
            ],
        ),
        (
            {"c b": 100, "d a": 150, "d e": 120, "c f": 7},
            [
                "a earned most: 150.0, which is 25.0% more than e.",
                f"Going decentralized gained 50.0%{KINDS}",
            ],
        ),
        (
            {"d a": 0.1 + 0.2, "c b": 0.3},
            [
                "a and b each earned 0.3000: a tie.",
                f"Going decentralized made no difference{KINDS}",
            ],
        ),
        (
            {"c a": 200, "c b": 200, "c e": 100},
            ["a and b tied for the highest revenue: 200.0, which is 100.0% more than e."],
        ),
        (
            {"d a": -30, "c b": -10},
            [
                "No policy earned anything: the highest revenue was -10.00, by b.",
                f"Going decentralized cost 20.00{KINDS}",
            ],
        ),
        (
            {"d a": 20, "c b": 0},
            [
                "a earned most: 20.00, against 0.00 for b.",
                f"Going decentralized gained 20.00{KINDS}",
            ],
        ),
        # Two algorithms of different kinds say nothing about decentralizing.
        ({"d e": 150, "c b": 100}, ["e earned most: 150.0, which is 50.0% more than b."]),
        (
            {"c b": 10, "d none": 0, "p lru": -50},
            ["b earned most: 10.00, against 0.00 for none."],
        ),
    ],
)
def test_the_answer_about_revenue(scores, expected):
    assert RunFindings(summary_of(scores, twins=TWINS * ("d a" in scores))).answer == expected


def test_a_tiny_lead_is_not_written_as_none():
    answer = RunFindings(summary_of({"d a": 1000.01, "c b": 1000}, twins=TWINS)).answer
    assert "gained under 0.01%" in answer[1]


def test_where_lower_is_better_the_lowest_wins():
    run = RunFindings(
        summary_of({"d a": 150, "c e": 125, "c b": 100}, "system-cost", False, twins=TWINS)
    )
    assert run.answer == [
        "b had the lowest system cost: 100.0, which is 20.0% less than e.",
        f"Going decentralized raised the system cost by 50.0%{KINDS}",
    ]
    table = run.table(run.headline)
    assert (table.policies, table.best) == (["b", "e", "a"], [True, False, False])


def test_under_traffic_the_bill_leads_and_the_score_ranks():
    summary = summary_of({"p a": 80, "p b": 100}, "traffic", False)
    summary["policies"]["a"]["bill"], summary["policies"]["b"]["bill"] = 80, 100
    run = RunFindings(summary)
    assert run.answer == ["a had the lowest bill: 80.00, which is 20.0% less than b."]
    assert [column.title for column in run.table(run.headline).columns[2:3]] == ["bill"]
    assert "revenue" not in run.headline

    summary["policies"]["b"]["bill"] = 10
    run = RunFindings(summary | {"settings": {"objective": {"latency_price": 1}}})
    assert run.answer == ["a had the lowest score: 80.00, which is 20.0% less than b."]
    assert run.table(run.headline).rows[1][2:4] == ("10.00", "100.00")


def test_a_failed_policy_is_named():
    summary = summary_of({"d a": 5}, failures={"b": {"slot": 2, "error": "too full"}})
    assert RunFindings(summary).answer == ["a earned 5.000.", "b failed, and is left out."]


def test_the_cost_of_faults_is_a_share_of_the_score_without_them_and_the_worst_comes_first():
    calm = {"a": 80, "b": 40, "c": 90, "d": 70, "e": 100}
    summary = summary_of(
        {"d a": 100, "c b": 60, "p c": 90, "p d": 70, "c e": 95},
        "system-cost",
        False,
        without_faults={label: {"score": score} for label, score in calm.items()},
    )
    assert RunFindings(summary).answer[-1] == (
        "Against the same run without faults, the system cost was 50.0% higher for b, 25.0% "
        "higher for a, 5.0% lower for e, the same for c and d."
    )


def test_control_time_is_given_for_a_mean_scored_slot():
    summary = summary_of({"c a": 5, "d b": 4}, slots=6, settings={"run": {"warmup": 2}})
    summary["policies"]["a"] |= {"control_seconds": 10, "busiest_node_bytes": 8192}
    summary["policies"]["b"] |= {"control_seconds": 0, "busiest_node_bytes": 0}
    assert RunFindings(summary).notes[1].endswith("came to 2.5 s and 2 KiB for a.")
