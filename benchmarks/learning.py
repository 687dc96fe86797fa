"""What a step of each learning environment costs on `city`, beside the bare slot.

The bare slot is a step of `Episode` that places nothing. The agent gives every candidate the same
priority. All three share the forecaster, and none is charged for starting an episode.
"""

import time

import numpy as np
from harness import QUICK, figure

import edgeflock
import edgeflock.rl

EPISODES = 2 if QUICK else 8


def bare(scenario):
    episode = edgeflock.Episode(scenario)
    return lambda: episode.step({})


def coordinator(scenario):
    env = edgeflock.rl.gym_env(scenario)
    env.reset()
    action = np.ones(env.action_space.shape)
    return lambda: env.step(action)


def sites(scenario):
    env = edgeflock.rl.parallel_env(scenario)
    env.reset()
    actions = {agent: np.ones(env.action_space(agent).shape) for agent in env.agents}
    return lambda: env.step(actions)


def step_seconds(begin, scenario):
    """The least processor time a step, over some episodes."""
    times = []
    for _ in range(EPISODES):
        step, began = begin(scenario), time.process_time()
        for _ in range(scenario.workload.slots):
            step()
        times.append(time.process_time() - began)
    return min(times) / scenario.workload.slots


if __name__ == "__main__":
    city = edgeflock.load("city")
    slot = step_seconds(bare, city)
    figure("bare slots a second", 1 / slot)
    for name, begin in (("gym_env", coordinator), ("parallel_env", sites)):
        step = step_seconds(begin, city)
        figure(f"{name}: steps a second", 1 / step)
        figure(f"{name}: a step over the bare slot", step / slot, at_most=2)
