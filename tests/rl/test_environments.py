"""The environments pass their libraries' checks, and agree with ordinary runs."""

import gc
import subprocess
import sys
import threading

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test

import edgeflock
from edgeflock.model.arrays import floats, ints
from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.rl import FEATURES, LearnedCentralPolicy, LearnedSitePolicy, gym_env, parallel_env
from edgeflock.rl.candidates import Candidates, Digest
from support.places import TOP
from support.waiting import wait_until

pytestmark = pytest.mark.medium
SMALL = ["workload.slots=4", "workload.requests=400", "network.sites=5", "network.users=40"]
TIMED = ["timing.latency_time=5s", "workload.in_bytes=true", "objective.name=traffic"]
FAULTS = (
    'faults=[{kind="site-down", start=1, end=2, share=0.2}, '
    '{kind="coordinator-down", start=2, end=3}, {kind="message-loss", rate=0.2}]'
)


def town(*overrides):
    quick = ["run.authenticate=false", "run.forecaster=ewma"]
    return edgeflock.load("city", [*SMALL, *quick, *overrides])


def densest(observation):
    return observation[..., FEATURES.index("density")] - 0.1


def sites_return(env, seed=None):
    (seen, _), totals = env.reset(seed=seed), dict.fromkeys(env.possible_agents, 0.0)
    while env.agents:
        seen, rewards, *_ = env.step({agent: densest(seen[agent]) for agent in env.agents})
        totals = {agent: totals[agent] + rewards[agent] for agent in totals}
    return list(totals.values())


def coordinators_return(env, seed=None):
    (seen, _), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        seen, reward, over, _, _ = env.step(densest(seen))
        total += reward
    return total


def test_gymnasiums_check():
    check_env(gym_env(town()), skip_render_check=True)


def test_pettingzoos_checks():
    parallel_api_test(parallel_env(town()), num_cycles=10)
    parallel_seed_test(lambda: parallel_env(town()), num_cycles=10)


@pytest.mark.parametrize(
    "overrides",
    [
        *([f"objective.name={name}"] for name in SCORINGS),
        ["run.warmup=2", "objective.message_price=0.001", "network.covered_only=false", FAULTS],
        [*TIMED, "objective.response_price=0.01", "workload.slot_length=1m"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_rewards_add_up_to_the_score_of_the_same_model_in_a_run(overrides):
    scenario = town(*overrides)
    policies = [LearnedSitePolicy(densest), LearnedCentralPolicy(densest)]
    scores = edgeflock.run(scenario.changed(seed=5), policies, engine="inline").totals["score"]
    sign = 1 if SCORINGS[scenario.world.objective.name].higher_is_better else -1
    returns = (
        sum(sites_return(parallel_env(scenario), 5)),
        coordinators_return(gym_env(scenario), 5),
    )
    assert returns == pytest.approx(list(sign * scores))
    assert 0 not in returns


def test_a_sites_reward_is_its_own():
    """Only the one site that holds anything earns: sites are too far apart to serve each other."""
    env = parallel_env(town("network.latency=9", "network.nearest_sites=1"))
    (seen, _), earned = env.reset(), np.zeros(5)
    while env.agents:
        actions = {agent: densest(seen[agent]) * (agent == "site_2") for agent in env.agents}
        seen, rewards, *_ = env.step(actions)
        earned += list(rewards.values())
    assert (np.abs(earned) > 1e-9).tolist() == [False, False, True, False, False]


def test_sites_and_the_coordinator_see_the_same_and_sites_only_by_messages():
    def third_observation(*overrides):
        env = parallel_env(town(*overrides))
        seen, _ = env.reset()
        for _ in range(2):
            seen, *_ = env.step({agent: densest(seen[agent]) for agent in env.agents})
        return np.stack(list(seen.values()))

    env = gym_env(town())
    central, _ = env.reset()
    for _ in range(2):
        central, *_ = env.step(densest(central))
    assert np.array_equal(central, third_observation())
    assert central[..., -2:].any()
    assert not third_observation('faults=[{kind="message-loss", rate=1.0}]')[..., -2:].any()


def test_unseeded_episodes_differ_and_keep_clear_of_small_seeds():
    env, seeds = gym_env(town()), []
    for seed in (None, None, 7, None, 7, None):
        env.reset(seed=seed)
        seeds.append(env.scenario.settings.run.seed)
    assert (seeds[0], seeds[2], seeds[3]) == (1, 7, seeds[5])
    assert min(seeds[1], seeds[3]) >= 1_000_000


def test_a_wrong_action_is_refused_and_the_episode_goes_on():
    env = gym_env(town(), candidates=4)
    with pytest.raises(edgeflock.InputError, match="reset"):
        env.step(np.ones((5, 4)))
    env.reset()
    for wrong, error in ((np.ones(4), "shape"), (np.full((5, 4), np.nan), "NaN")):
        with pytest.raises(ValueError, match=error):
            env.step(wrong)
    assert not env.step(np.full((5, 4), np.inf))[2]


def test_an_environment_that_is_dropped_leaves_no_thread():
    before = set(threading.enumerate())
    env = parallel_env(town())
    env.reset()
    (thread,) = set(threading.enumerate()) - before
    del env
    gc.collect()
    wait_until(lambda: not thread.is_alive())


@given(st.integers(0, 2**32), st.integers(2, 12), st.floats(0, 30))
def test_no_action_overfills_and_observations_stay_in_bounds(seed, rows, capacity):
    random = np.random.default_rng(seed)
    size, order = random.uniform(0.1, 6, 40), random.permutation(40)
    held = np.sort(order[size[order].cumsum() <= capacity])
    asked = np.sort(random.choice(40, random.integers(40), replace=False))
    heard = [Digest(ints([1, 2]), floats([0.5, 0.5]), ints([3]))] * int(random.integers(3))
    demand = asked, random.exponential(50, len(asked))
    shortlist = Candidates.of(rows, demand, held, heard, capacity, size)
    assert shortlist.observation.shape == (rows, len(FEATURES))
    assert 0 <= shortlist.observation.min() <= shortlist.observation.max() <= 1
    assert size[shortlist.chosen(random.normal(0.5, 1, rows))].sum() <= capacity + 1e-8
    assert sorted(shortlist.chosen(floats(shortlist.observation[:, 1]))) == held.tolist()


def test_a_trained_model_passes_the_policy_checker_on_ray(cluster):
    edgeflock.check_policy(f"{TOP}/examples/rllib/trained.py:Trained", town())
    edgeflock.check_policy(LearnedCentralPolicy(densest), town(), engine="inline")


def test_without_the_extra_the_policies_import_and_the_environments_say_what_is_missing():
    code = "import sys; sys.modules['gymnasium'] = None; import edgeflock.rl as rl; rl.gym_env()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError: This needs gymnasium" in done.stderr
