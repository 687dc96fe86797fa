"""Real Ray, and real SIGKILL. CHAOS_RUNS sets how many chaotic runs there are."""

import os
import random
import signal
import threading
from contextlib import suppress

import pytest
import ray
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeflock
from edgeflock.emulation.slots import SlotLoop
from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.runtime import actor, build, ray_engine
from edgeflock.runtime.actor import HostActor
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.ray_engine import RayEngine
from edgeflock.study.own_code import pickle_module_by_value
from edgeflock.study.planning import plan_for
from edgeflock.study.registry import forecaster_from, policy_from
from edgeflock.study.runner import ProgressListener, Runner
from support.events import play_with_events
from support.places import TOP
from support.runs import kept, play, random_faults, untimed
from support.waiting import written
from support.worlds import random_workload, random_world

POLICIES = ("flock", "ol-medc", "dca", "lru:cooperate=true")


@pytest.fixture(scope="module")
def engine(cluster):
    class Repeating(HostActor):
        """Takes each batch one to three times, in any order. Half go by the object store."""

        def step(self, round, batches, slot_start):
            luck = random.Random(round)
            copies = [batch for batch in batches for _ in range(luck.randint(1, 3))]
            actor.DIRECT_BYTES = luck.choice([0, 1 << 30])
            return super().step(round, luck.sample(copies, len(copies)), slot_start)

    engine = RayEngine(actors=2)
    engine.actor_class = Repeating
    with kept(engine):
        yield engine


def test_ray_and_inline_give_the_same_placements_and_scores_under_faults(engine):
    @settings(max_examples=5)
    @given(st.integers(0, 10**6), st.booleans())
    def check(seed, observed):
        world = random_world(seed, sites=6, items=7, zones=9, most=6)
        run = world, random_workload(world, seed), {name: policy_from(name) for name in POLICIES}
        options = {
            "forecaster": None if observed else forecaster_from("nmf"),
            "faults": random_faults(world, seed, 4),
            "seed": seed,
        }
        assert untimed(play(*run, engine, **options)) == untimed(play(*run, **options))

    check()


def test_ray_and_inline_give_the_same_events_for_every_kind_of_cache(engine, tmp_path):
    texts = ["lru:route=hash,front=0.4,cooperate=true", "lru:route=shield", "lru:no_copy=2"]
    texts += ["flock-cache", "central-cache", "flock:keep_misses=true"]
    texts += [f"{TOP / 'examples' / 'my_cache.py'}:MyCache:route=hash"]
    policies = {text: policy_from(text) for text in texts}
    pickle_module_by_value(policies[texts[-1]])
    for seed in range(2):
        world = random_world(seed, sites=6, items=9, zones=9, most=6, name="traffic")
        run = tmp_path, world, random_workload(world, seed), policies
        on_ray, inline = (
            play_with_events(*run, on_engine, faults=random_faults(world, seed, 4))[1]
            for on_engine in (engine, None)
        )
        assert on_ray.equals(inline)
        assert set(inline["action"]) == {"serve", "fill", "evict"}


def played(scenario, engine, folder):
    """What the run wrote, what each site logged, and how often it recovered."""
    folder.mkdir()
    loop = SlotLoop(plan_for(scenario, POLICIES), scenario.workload, engine)
    player = Runner(loop, scenario, folder, ProgressListener(), saving=True)
    player.play()
    states = {site: unpack_state(state) for site, state in loop.states() if site >= 0}
    logs = {site: pack_state(state["attributes"][0]) for site, state in states.items()}
    return (written(folder), logs), player.recoveries


def small_city(seed):
    small = ["network.sites=6", "network.users=30", "workload.requests=100", "workload.slots=6"]
    return edgeflock.load("city", small, seed=seed)


def strike(engine, patch, victims, how, luck):
    """Signals each host in `victims` during its numbered wait for the actors."""
    gather, waits = engine._gather, iter(range(10**6))

    def send(process):
        with suppress(ProcessLookupError):
            os.kill(process, how)

    def gathering(calls):
        if (victim := victims.get(next(waits))) is not None:
            threading.Timer(luck.random() * 0.01, send, [engine.processes[victim]]).start()
        return gather(calls)

    patch.setattr(engine, "_gather", gathering)


@pytest.mark.parametrize("seed", range(int(os.environ.get("CHAOS_RUNS", 3))))
def test_chaos_loses_no_request_and_counts_none_twice(engine, seed, tmp_path, monkeypatch):
    scenario, luck = small_city(seed), random.Random(seed)
    expected, _ = played(scenario, InlineEngine(), tmp_path / "calm")
    # An agent's actor and the coordinator's die, in either order. A run has over 30 waits.
    hosts = luck.sample([luck.randrange(2), 2], 2)
    victims = dict(zip(luck.sample(range(30), 2), hosts, strict=True))
    strike(engine, monkeypatch, victims, signal.SIGKILL, luck)
    outcome, recoveries = played(scenario, engine, tmp_path / "chaos")
    assert recoveries >= 1
    assert outcome == expected


def test_an_actor_that_hangs_is_replaced(engine, tmp_path, monkeypatch):
    scenario = small_city(0)
    expected, _ = played(scenario, InlineEngine(), tmp_path / "calm")
    monkeypatch.setattr(ray_engine, "SILENCE_SECONDS", 4)
    strike(engine, monkeypatch, {20: 0}, signal.SIGSTOP, random.Random(0))
    outcome, recoveries = played(scenario, engine, tmp_path / "hung")
    assert recoveries >= 1
    assert outcome == expected


def test_another_build_on_a_deployed_cluster_is_refused(engine, monkeypatch):
    monkeypatch.setattr(build, "build_id", lambda: "another")
    monkeypatch.setattr(engine, "_deployed", True)
    with pytest.raises(edgeflock.InputError, match="Install the same on every machine"):
        engine.load(plan_for(small_city(0), "none"))


def test_a_run_joins_the_callers_session_and_takes_policies_as_objects(cluster):
    class Hello(edgeflock.Message):
        item: int

    class Copycat(edgeflock.SitePolicy):
        def decide(self, site):
            site.send(site.neighbourhood.linked(), Hello(site.number))
            envelopes = yield None
            site.hold(
                [letter.message.item for letter in envelopes if type(letter.message) is Hello][:1]
            )

    runs = [edgeflock.run(small_city(0), Copycat(), engine=e, actors=2) for e in ("ray", "inline")]
    assert ray.is_initialized()
    assert len(runs[0].placements) == 6
    assert runs[0].placements.equals(runs[1].placements)
