"""Timed runs as users make them: on both engines, resumed, sized, and with their tables."""

import json
from pathlib import Path

import polars as pl
import pytest

import edgeflock
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.timing import ControlTime
from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.ray_engine import RayEngine
from edgeflock.study.registry import policy_from
from support.places import edgeflock as command
from support.runs import play, random_faults, untimed
from support.timed import random_timed

CASE = Path(__file__).with_name("case") / "scenario.toml"
POLICIES = ["lru:route=hash,front=0.4", "flock-cache", "flock", "ol-medc"]


def timed_plan(seed):
    world, workload = random_timed(seed, connected=True)
    control = ControlTime(10.0, world.timing.latency_seconds, 0.001, 0.1, 20)
    policies = {text: policy_from(text) for text in POLICIES}
    return world, workload, policies, {"faults": random_faults(world, seed, 4), "control": control}


def test_ray_gives_the_same_times_as_one_process(cluster):
    world, workload, policies, plan = timed_plan(1)
    on_ray = play(world, workload, policies, RayEngine(actors=2), **plan)
    assert untimed(on_ray) == untimed(play(world, workload, policies, **plan))


@pytest.mark.medium
def test_a_run_goes_on_from_a_checkpoint_with_its_transfers_under_way():
    world, workload, policies, plan = timed_plan(2)
    whole = play(world, workload, policies, **plan)
    saved, states, under_way = None, [], 0
    for slot in range(workload.slots):
        loop = SlotLoop(Plan(world, policies, authenticate=False, **plan), workload, InlineEngine())
        loop.start(slot, saved and unpack_state(saved), states)
        resumed = {label: [played] for label, played in loop.play().items()}
        assert untimed(resumed) == untimed({label: [whole[label][slot]] for label in policies})
        saved, states = pack_state(loop.policy_states), list(loop.states())
        under_way += sum(len(state.timeline.waiting) for state in loop.policy_states)
    assert under_way


@pytest.mark.medium
def test_the_tables_and_the_page_agree_with_the_totals(tmp_path):
    scenario = edgeflock.load(CASE, ["timing.origin_bandwidth=2Mb/s"])
    result = edgeflock.run(scenario, engine="inline", out=tmp_path, events=True)
    events = pl.read_parquet(tmp_path / "events.parquet").filter(action="serve")
    for label, totals in result.summary["policies"].items():
        links, sites = (t.filter(policy=label) for t in (result.link_totals, result.site_totals))
        from_origin = links.filter(pl.col("source").is_null())
        assert from_origin["bytes"].sum() == pytest.approx(totals["origin_bytes"])
        assert from_origin["busy_seconds"].sum() == pytest.approx(totals["origin_bytes"] / 250_000)
        by_site = (
            events.filter(policy=label).group_by("site").agg(pl.col("response_seconds").mean())
        )
        expected = sites.join(by_site, on="site")
        assert expected["mean_response_seconds"].to_list() == pytest.approx(
            expected["response_seconds"].to_list()
        )
        assert sites["hits"].sum() == totals["hits"]
        assert result.response_times.filter(policy=label)["requests"].sum() == totals["requests"]
    page = (tmp_path / "report.html").read_text()
    assert "Response times" in page
    assert "Under lru, the link from the origin to" in page


def test_a_lifetime_alone_makes_copies_expire_and_measures_no_time():
    scenario = edgeflock.load(CASE, ["timing={}", "workload.ttl=3s"])
    result = edgeflock.run(scenario, "lru", engine="inline")
    totals = result.summary["policies"]["lru"]
    assert totals["expired_copies"] and totals["bill"] > 121_661_845
    assert "mean_response_seconds" not in totals
    with pytest.raises(edgeflock.InputError, match="Only a timed run"):
        result.link_totals  # noqa: B018


@pytest.mark.medium
def test_size_names_the_least_capacity_for_a_percentile(tmp_path):
    flags = "--policy", "lru", "--capacity", "100kB,3MB,30MB", "--engine", "inline", "--json"
    target = "--target", "p99_response_seconds=900ms"
    about = json.loads(command("size", CASE, *flags, *target, "--out", tmp_path / "a").stdout)
    p99 = [point["p99_response_seconds"] for point in about["curves"]["lru"]]
    assert p99[0] > 0.9 > p99[1] == pytest.approx(0.789942, rel=0.005)
    assert about["least"] == {"lru": 3_000_000}
    refused = command("size", CASE, "--set", "timing={}", *flags, *target, "--out", tmp_path / "b")
    assert refused.returncode == 2 and "Set timing.latency_time" in refused.stderr
