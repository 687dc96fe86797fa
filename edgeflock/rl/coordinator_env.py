"""The Gymnasium environment, whose agent is the coordinator."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Env
from numpy.typing import ArrayLike

from edgeflock.model.arrays import Floats
from edgeflock.rl.candidates import FEATURES, Observation, checked_action, checked_rows
from edgeflock.rl.episodes import Episodes, spaces
from edgeflock.rl.policies import LearnedCentralPolicy
from edgeflock.scenario import Scenario
from edgeflock.study.stepping import Caller


class CoordinatorEnv(Env[Observation, ArrayLike]):
    """A step is a slot. One in which the coordinator is cut off passes within the step before."""

    def __init__(self, scenario: Scenario | str | Path, candidates: int) -> None:
        self._episodes = Episodes[Observation, Floats](scenario)
        self._shape = self.scenario.world.sites, checked_rows(candidates)
        self.observation_space, self.action_space = spaces(*self._shape)
        self._last_observation = np.zeros((*self._shape, len(FEATURES)), np.float32)

    @property
    def scenario(self) -> Scenario:
        """That of the latest episode."""
        return self._episodes.scenario

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        caller = Caller[Observation, Floats]()
        policy = LearnedCentralPolicy(caller, candidates=self._shape[1])
        return self._episodes.begin(seed, self.np_random, policy, caller), {}

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        observation, rewards, measures = self._episodes.step(checked_action(action, self._shape))
        if observation is None:
            return self._last_observation.copy(), float(rewards.sum()), True, False, measures
        return observation, float(rewards.sum()), False, False, measures

    def close(self) -> None:
        self._episodes.close()
