"""`flock-cache` and its twin on whole networks."""

from functools import cache

import pytest

import edgeflock

SMALL = ["workload.slots=14", "workload.requests=3000", "run.authenticate=false"]
LATENCY = "objective.cloud_cost=0", "objective.link_cost=0", "objective.latency_price=1"
OURS, TWIN = "flock-cache", "central-cache"
USUAL = "lru:cooperate=true", "gdsf:cooperate=true", "lru:no_copy=2,admit=tinylfu", "lru:route=hash"


@cache
def totals(policy, *settings):
    scenario = edgeflock.load("cdn", [*SMALL, "run.fault_cost=false", *settings])
    return edgeflock.run(scenario, [policy], engine="inline").summary["policies"][policy]


def bill(policy, fault=None):
    return totals(policy, *([f"faults=[{{ {fault} }}]"] if fault else []))["bill"]


def test_it_pursues_whichever_score_it_is_given():
    for_bill, for_latency = totals(OURS), totals(OURS, *LATENCY)
    assert for_bill["bill"] < min(totals(policy)["bill"] for policy in USUAL)
    assert for_latency["mean_latency"] < min(totals(policy)["mean_latency"] for policy in USUAL)
    assert for_latency["mean_latency"] < for_bill["mean_latency"]
    assert for_bill["origin_bytes"] < for_latency["origin_bytes"]


def test_a_site_alone_never_pays_to_fetch_ahead_what_its_next_request_would_bring():
    alone = "network.sites=1", "workload.slots=60", "workload.requests=100"
    measured = totals(OURS, *alone)
    assert measured["origin_bytes"] == measured["origin_served_bytes"] > 0


def test_the_twins_score_alike_while_every_message_arrives():
    assert bill(TWIN) == pytest.approx(bill(OURS), rel=0.01)


@pytest.mark.parametrize("policy", [OURS, TWIN])
@pytest.mark.parametrize("kind", ["message-loss", "message-delay"])
def test_some_lost_or_late_messages_cost_little(policy, kind):
    assert bill(policy, f"kind = '{kind}', rate = 0.1") < 1.03 * bill(policy)


def test_with_every_message_lost_it_is_about_as_good_as_cooperative_lru():
    alone = bill(OURS, "kind = 'message-loss'")
    assert bill(OURS) < alone == pytest.approx(bill("lru:cooperate=true"), rel=0.02)


def test_only_the_twin_needs_the_coordinator():
    assert bill(OURS, "kind = 'coordinator-down'") == bill(OURS)
    assert bill(TWIN) < bill(TWIN, "kind = 'coordinator-down'") < bill("none")


@pytest.mark.parametrize("kind", ["site-down", "partition"])
def test_it_keeps_its_lead_when_a_third_of_the_sites_are_lost_for_a_time(kind):
    fault = f"kind = '{kind}', share = 0.33, start = 6, end = 10"
    assert bill(OURS) < bill(OURS, fault) < bill("lru:cooperate=true", fault)


def test_a_site_sends_each_neighbour_one_message_a_slot():
    its = totals(f"{OURS}:neighbours=3")
    assert its["messages"] - its["lookups"] == 12 * 3 * 10
