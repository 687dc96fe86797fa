"""The clock, against an independent implementation's figures, a slow twin and the untimed run."""

import csv
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import edgeflock
from edgeflock.emulation.clock.links import ends
from edgeflock.model.timing import ControlTime
from edgeflock.study.registry import policy_from
from support.events import network_in, play_states
from support.near_peers import NEAR_PEERS, limit_of
from support.runs import random_faults
from support.timed import SlowClock, random_timed, timed

CASE = Path(__file__).with_name("case")
EXPECTED = list(csv.DictReader((CASE / "expected.csv").read_text().splitlines()))
TOTALS = ("requests", "hits", "bill", "origin_bytes", "peer_bytes", "delayed_hits")
SHIELD = "lru:route=shield,shield=s1"
WITHOUT_MESSAGES = ["lru", "lru:cooperate=true", "lfu:admit=second-hit", "none", "mfu", SHIELD]
WITH_MESSAGES = ["flock", "ol-medc", "flock:keep_misses=true", "flock-cache", "central-cache"]
ROUTED = ["lru:route=hash,front=0.4,cooperate=true", "lru:route=hash,admit=second-hit"]
seeds = given(seed=st.integers(0, 2**32))


@pytest.mark.parametrize("row", EXPECTED)
def test_five_sites_on_a_tree(row):
    lifetime = [f"workload.ttl={row['ttl']}"] * bool(row["ttl"])
    scenario = edgeflock.load(CASE / "scenario.toml", lifetime)
    totals = edgeflock.run(scenario, row["policy"], engine="inline").totals.row(0, named=True)
    for name in ("bill", "origin_bytes", "peer_bytes", "delayed_hits"):
        assert totals[name] == float(row[name])
    mean, p99 = (float(row[f"{name}_response_seconds"]) for name in ("mean", "p99"))
    assert totals["mean_response_seconds"] == pytest.approx(mean, abs=1e-6)
    assert totals["p99_response_seconds"] == pytest.approx(p99, rel=0.005)


@pytest.mark.medium
@settings(max_examples=25, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), faulty=st.booleans())
def test_a_slow_twin_gives_every_response_time_and_every_links_load(seed, faulty, tmp_path):
    world, workload = random_timed(seed)
    faults = random_faults(world, seed, 4) if faulty else ()
    policies = {text: policy_from(text) for text in [*WITHOUT_MESSAGES, NEAR_PEERS]}
    _, decided = play_states(
        tmp_path, replace(world, timing=None), workload, policies, faults=faults
    )
    states, events = play_states(tmp_path, world, workload, policies, faults=faults)
    for label, policy in policies.items():
        cooperates, shield = getattr(policy, "cooperate", True), 1 if label == SHIELD else None
        slow = SlowClock(
            world, cooperates, shield, faults, limit_of if label == NEAR_PEERS else None
        )
        slow.play(workload, decided.filter(policy=label))
        totals, clock = states[label].totals(world), states[label].clock_totals
        for name in (*TOTALS, "expired_copies"):
            assert totals[name] == pytest.approx(slow.totals[name]), (label, name)
        responses = events.filter(policy=label, action="serve")["response_seconds"].to_list()
        expected = [slow.responses[number] for number in range(len(responses))]
        assert responses == pytest.approx(expected, abs=1e-7), label
        links, end = len(world.network.source), ends(world.network)[1]
        keys = [(link % links, end[link]) for link in range(2 * links)]
        keys += [("origin", site) for site in range(world.sites)]
        for ours, theirs in (
            (clock.link_bytes, slow.link_bytes),
            (clock.link_busy_seconds, slow.link_busy),
        ):
            assert ours[: len(keys)] == pytest.approx([theirs[key] for key in keys], abs=1e-6), (
                label
            )


@pytest.mark.medium
@settings(max_examples=6, phases=[Phase.generate])
@seeds
def test_without_limits_the_bill_is_the_untimed_one(seed, tmp_path):
    world, workload = random_timed(seed)
    texts = [
        text for text in [*WITHOUT_MESSAGES, *WITH_MESSAGES, *ROUTED] if "flock-cache" not in text
    ]
    policies, faults = {text: policy_from(text) for text in texts}, random_faults(world, seed, 4)
    quick = timed(world, latency=1e-10)
    control = ControlTime(10.0, 1e-10, 0, 0, 20)
    ours, _ = play_states(tmp_path, quick, workload, policies, faults=faults, control=control)
    plain, _ = play_states(tmp_path, replace(quick, timing=None), workload, policies, faults=faults)
    for label in policies:
        for name in ("bill", "origin_bytes", "peer_bytes", "hits", "latency", "lookups", "cost"):
            assert ours[label].sums[name] == pytest.approx(plain[label].sums[name]), (label, name)


@pytest.mark.medium
@settings(max_examples=6, phases=[Phase.generate])
@seeds
def test_every_total_can_be_worked_out_from_the_events(seed, tmp_path):
    world, workload = random_timed(seed, connected=True, response_price=0.5)
    faults = tuple(fault for fault in random_faults(world, seed, 4) if "message" in fault.kind)
    policies = {text: policy_from(text) for text in [*WITHOUT_MESSAGES, *WITH_MESSAGES, *ROUTED]}
    control = ControlTime(10.0, world.timing.latency_seconds, 0.001, 0.1, 20)
    plan = {"faults": faults, "control": control, "warmup": 1}
    states, events = play_states(tmp_path, world, workload, policies, **plan)
    for label, state in states.items():
        rows = events.filter(pl.col("policy") == label, pl.col("slot") >= 1)
        totals, serves = state.totals(world), rows.filter(action="serve")
        waits = serves["response_seconds"].sort()
        derived = transfers_in(rows, world) | {
            "requests": len(serves),
            "hits": serves["source"].count(),
            "mean_latency": serves["latency"].mean(),
            "mean_response_seconds": waits.mean(),
            "delayed_hits": serves["delayed_hit"].sum(),
            "expired_copies": len(rows.filter(action="refresh")),
        }
        derived["score"] = derived["bill"] + 0.5 * waits.sum()
        assert {name: totals[name] for name in derived} == pytest.approx(derived), label
        for name, share in (("p50", 0.5), ("p99", 0.99)):
            exact = waits[math.ceil(share * len(waits)) - 1]
            assert totals[f"{name}_response_seconds"] == pytest.approx(exact, rel=0.005)
        by_site = serves.group_by("site").agg(pl.col("response_seconds").sum()).drop_nulls()
        for site, waited in by_site.iter_rows():
            ours = state.clock_totals.site_response_seconds[world.network.names.index(site)]
            assert ours == pytest.approx(waited)


def transfers_in(events, world):
    """The bill, by the rules of docs/objectives.md."""
    cost, prices, totals = network_in(0, world, ())[2], world.objective, Counter()
    number = {name: n for n, name in enumerate(world.network.names)}

    def pay(item, source, site):
        size = world.items.size[world.items.names.index(item)]
        totals["origin_bytes" if source is None else "peer_bytes"] += size
        path = None if source is None else cost[number[source]][number[site]]
        totals["bill"] += size * (prices.cloud_cost if path is None else prices.link_cost * path)

    serve = None
    for event in events.iter_rows(named=True):
        site, item, source = event["site"], event["item"], event["source"]
        if event["action"] == "serve":
            serve = event
            if source is None or event["latency"]:
                pay(item, source, site)
            if event["via"]:
                pay(item, event["via"], site)
        elif event["action"] != "evict" and source != site:
            same = serve and all(serve[key] == event[key] for key in ("request", "item", "source"))
            if not (same and site in (serve["site"], serve["via"]) and serve["latency"]):
                pay(item, source, site)
    return {name: totals[name] for name in ("bill", "origin_bytes", "peer_bytes")}
