"""The referee, against a slow replay of its events and against an independent implementation."""

import csv
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import edgeflock
from edgeflock.agents.policy import RequestPolicy
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.events import Changes
from edgeflock.model.faults import Fault
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan
from edgeflock.study.planning import plan_for
from edgeflock.study.registry import forecaster_from, kind_of, policy_classes, policy_from
from support.events import play_with_events, totals_from_events
from support.near_peers import NEAR_PEERS, limit_of
from support.places import DATA, TOP, needs_data
from support.places import edgeflock as command
from support.runs import last_state, play, random_faults
from support.worlds import Listed, make_world, random_workload, random_world

TOTALS = ("requests", "hits", "bill", "origin_bytes", "peer_bytes", "latency")
OWN = f"{TOP / 'examples' / 'my_cache.py'}:MyCache"
OPTIONS = [
    "lru:cooperate=true",
    "lru:route=hash",
    "lru:route=hash,front=0.4",
    "lru:route=hash,front=0.4,cooperate=true,admit=tinylfu",
    "lru:route=shield",
    "lru:route=shield,shield=s1,cooperate=true",
    "lru:no_copy=1,admit=second-hit",
    f"{OWN}:route=hash,front=0.5,admit=size",
    "flock:keep_misses=true",
    "ol-medc:keep_misses=true",
    NEAR_PEERS,
]
CACHES = [name for name, cls in policy_classes().items() if kind_of(cls) == "per-request"]


def check_against_events(folder, world, seed, texts):
    world.items.latency_limit[::2] = 1
    workload, faults = random_workload(world, seed, rows=12), random_faults(world, seed, 4)
    workload.listed[1].count[0] = 40
    policies = {text: policy_from(text) for text in texts}
    sums, events = play_with_events(folder, world, workload, policies, faults=faults, warmup=1)
    for label, policy in policies.items():
        own, cooperates = events.filter(policy=label), getattr(policy, "cooperate", True)
        limits = limit_of if label == NEAR_PEERS else None
        slow = totals_from_events(own, world, workload, faults, cooperates, 1, limits)
        assert [sums[label][k] for k in TOTALS] == pytest.approx([slow[k] for k in TOTALS]), label
        scored = own.filter(pl.col("slot") >= 1, action="serve")
        assert scored["latency"].sum() == pytest.approx(slow["latency"]), label


@settings(max_examples=20, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), sites=st.sampled_from([3, 6, 6, 6, 70]))
def test_a_slow_replay_of_the_events_gives_the_same_totals(seed, sites, tmp_path):
    world = random_world(seed, sites, items=6, zones=8, most=7, name="traffic", size_unit=2)
    slot_policies = ["flock", "ol-medc", "random-fill", "none"]
    check_against_events(tmp_path, world, seed, [*CACHES, *OPTIONS, *slot_policies])


def test_it_does_so_for_every_policy(tmp_path):
    world = random_world(5, sites=4, items=4, zones=5, most=6, connected=True)
    check_against_events(tmp_path, world, 5, policy_classes())


def test_the_second_half_of_a_trace_changes_no_event_of_the_first(tmp_path):
    world = random_world(3, sites=6, items=12, zones=8, most=8, connected=True, name="traffic")
    first, other = random_workload(world, 1), random_workload(world, 2)
    # The traces part in the middle of a slot.
    ours, theirs = first.listed[2], other.listed[2]
    mixed = Requests(
        *(np.append(a[:15], b[15:]) for a, b in zip(*map(columns, (ours, theirs)), strict=True))
    )
    changed = Listed([*first.listed[:2], mixed, other.listed[3]])
    same = sum(slot.count.sum() for slot in first.listed[:2]) + ours.count[:15].sum()
    policies = {text: policy_from(text) for text in [*CACHES, *OPTIONS, "flock", "planner"]}
    forecaster = forecaster_from("ewma")
    a, b = (
        play_with_events(tmp_path, world, workload, policies, forecaster=forecaster)[1]
        for workload in (first, changed)
    )
    assert a.filter(pl.col("request") < same).equals(b.filter(pl.col("request") < same))
    assert not a.equals(b)


def columns(requests):
    return requests.user, requests.zone, requests.item, requests.count


def asking(*slots):
    """Each slot is a list of zones and items."""
    return Listed(Requests(*ints([(z, z, item, 1) for z, item in slot]).T.copy()) for slot in slots)


def measured(world, workload, text, name, **plan):
    slots = play(world, workload, {text: policy_from(text)}, **plan)[text]
    return [slot.measures[name] for slot in slots]


def test_a_look_up_finds_what_a_peer_holds_at_that_moment():
    world = make_world([1, 0], [(0, 1)], [[0], [1]], [1, 1])
    workload = asking([(0, 0), (1, 0)], [(0, 1), (1, 0)])
    assert measured(world, workload, "lru:cooperate=true", "hits") == [1, 0]
    assert measured(world, workload, "lru:cooperate=true", "messages") == [2, 2]


@pytest.mark.parametrize(
    ("text", "limit", "why"),
    [
        ("lru", 1, "no effect unless it cooperates"),
        ("lru:cooperate=true", -1, "0 or more, not -1"),
        ("lru:cooperate=true", np.nan, "0 or more, not nan"),
    ],
)
def test_a_lookup_limit_that_cannot_take_effect_says_so(text, limit, why):
    world, policy = make_world([1, 0], [(0, 1)], [[0], [1]], [1, 1]), policy_from(text)
    policy.lookup_limit = limit
    assert why in last_state(world, asking([(0, 0)]), policy).failure[1]


def test_a_fill_is_priced_from_where_its_bytes_came():
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1], cloud_cost=5, link_cost=1)
    workload = asking([(0, 0)], [(1, 0)])
    assert measured(world, workload, "lru", "cost") == [5, 5]
    assert measured(world, workload, "lru:cooperate=true", "cost") == [5, 1]
    assert measured(world, workload, "none", "bill") == [5, 5]


def test_a_lone_cache_is_served_by_any_site_that_covers_its_user():
    world = make_world([1, 0], [], [[0], [1, 0]], [1])
    assert measured(world, asking([(0, 0), (1, 0)]), "lru", "hits") == [1]


@pytest.mark.parametrize(
    ("fault", "hits"),
    [
        (Fault("message-loss", 1, 2), [0, 1, 1]),
        (Fault("link-down", 1, 2, links=(0,)), [0, 0, 1]),
        (Fault("site-down", 1, 2, sites=(0,), keep_cache=True), [0, 0, 1]),
        (Fault("site-down", 1, 2, sites=(0,)), [0, 0, 0]),
    ],
)
@pytest.mark.parametrize("text", ["lru:cooperate=true", "lru:route=hash", "lru:route=shield"])
def test_faults_apply_to_look_ups_and_routes(text, fault, hits):
    world = make_world([1, 0], [(0, 1)], [[0], [1]], [1])
    workload = asking([(0, 0)], [(1, 0)], [(1, 0)])
    assert measured(world, workload, text, "hits", faults=(fault,)) == hits


class Claims(RequestPolicy):
    def __init__(self, *changes):
        self.changes = changes

    def serve(self, requests):
        return Changes.of(self.changes)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ([(0, 0, True), (0, 1, True)], "overfills site 's0' with item 'd1'"),
        ([(0, 0, False)], "does not hold it"),
        ([(0, 0, True), (1, 0, True)], "holds it already"),
        ([(0, 7, True)], "does not exist"),
        ([(9, 0, True)], "IndexError"),
    ],
)
def test_an_impossible_event_ends_only_its_own_policy(changes, why):
    world = make_world([1], [], [[0]], [1, 1])
    plan = Plan(world, {"bad": Claims(*changes), "lru": policy_from("lru")}, authenticate=False)
    loop = SlotLoop(plan, asking([(0, 0), (0, 0)]), InlineEngine())
    loop.start()
    assert list(loop.play()) == ["lru"]
    assert why in loop.policy_states[0].failure[1]


def test_the_score_adds_the_price_of_latency_and_leaves_out_the_warm_up(tmp_path):
    settings = ["objective.name=traffic", "objective.latency_price=2", "run.warmup=1"]
    flags = [word for each in (*settings, "workload.slots=3") for word in ("--set", each)]
    flags += ["--policy", "lru", "--engine", "inline", "--events", "--out", tmp_path]
    assert command("run", "city", *flags).returncode == 0
    result = edgeflock.Result.read(tmp_path)
    totals, scored = result.summary["policies"]["lru"], result.slots.filter(pl.col("slot") >= 1)
    latency = (scored["mean_latency"] * scored["requests"]).sum()
    assert totals["score"] == pytest.approx(scored["bill"].sum() + 2 * latency)
    events = pl.read_parquet(tmp_path / "events.parquet")
    assert len(events.filter(action="serve")) == result.slots["requests"].sum()
    assert not (tmp_path / "events.spool").exists()


@needs_data
@pytest.mark.parametrize("trace", ["worldcup", "iqiyi", "cran"])
def test_lru_equals_an_independent_implementation_on_real_traffic(trace):
    folder = DATA.parent / "cases" / "traffic"
    if not folder.is_dir():
        pytest.skip("the traffic cases are not here")
    scenario = edgeflock.load(folder / f"{trace}.toml")
    plan = plan_for(scenario, {"lru": "lru", "cooperative_lru": "lru:cooperate=true"})
    cells = csv.DictReader((folder / "expected.csv").read_text().splitlines())
    for cell in [cell for cell in cells if cell["trace"] == trace]:
        world = plan.world.with_capacity(np.full(plan.world.sites, float(cell["capacity"])))
        loop = SlotLoop(replace(plan, world=world), scenario.workload, InlineEngine())
        loop.start()
        while loop.slot < scenario.workload.slots:
            loop.play()
        for label, state in zip(plan.policies, loop.policy_states, strict=True):
            assert state.sums["requests"] == int(cell["scored_requests"])
            assert state.sums["bill"] == float(cell[f"{label}_bill"])
            latency = state.sums["latency"] / state.sums["requests"]
            assert f"{latency:.6f}" == cell[f"{label}_latency"]
