"""The PettingZoo environment, with an agent at each site.

Each site runs `LearnedSitePolicy`, so an observation holds only the site's own
demand and what counted messages brought. The learner must answer for all sites at once, while
sites run one after another. So each leaves its observation in a shared `_Turn` and waits a round.
The first to go on puts them all to the learner, and each then takes its own action.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Space
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from edgeflock.agents.policy import Site
from edgeflock.model.arrays import Floats
from edgeflock.rl.candidates import FEATURES, Observation, checked_action, checked_rows
from edgeflock.rl.episodes import Episodes, spaces
from edgeflock.rl.policies import LearnedSitePolicy
from edgeflock.scenario import Scenario
from edgeflock.study.stepping import Caller

BySite = dict[int, Observation]
Actions = list[Floats]


class SitesEnv(ParallelEnv):  # type: ignore[misc]
    """A step is a slot. A site that is down observes only zeros, and its action does nothing."""

    metadata = {"name": "edgeflock_sites_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(self, scenario: Scenario | str | Path, candidates: int) -> None:
        self._episodes = Episodes[BySite, Actions](scenario)
        self._rows = checked_rows(candidates)
        self._random = np.random.default_rng()
        self.possible_agents = [f"site_{site}" for site in range(self.scenario.world.sites)]
        self.agents: list[str] = []
        both = {agent: spaces(candidates) for agent in self.possible_agents}
        self.observation_spaces = {agent: each[0] for agent, each in both.items()}
        self.action_spaces = {agent: each[1] for agent, each in both.items()}

    @property
    def scenario(self) -> Scenario:
        """That of the latest episode."""
        return self._episodes.scenario

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], dict[str, dict[str, Any]]]:
        if seed is not None:
            self._random = np.random.default_rng(seed)
        turn = _Turn()
        policy = _Learner(turn, self._rows)
        seen = self._episodes.begin(seed, self._random, policy, turn.caller)
        self.agents = list(self.possible_agents)
        return self._observations(seen), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        if missing := [agent for agent in agents if agent not in actions]:
            raise ValueError(f"{missing[0]} has no action. Give one for each of env.agents.")
        checked = [checked_action(actions[agent], (self._rows,)) for agent in agents]
        seen, rewards, measures = self._episodes.step(checked)
        if seen is None:
            self.agents = []
        return (
            self._observations(seen or {}),
            dict(zip(agents, rewards.tolist(), strict=True)),
            dict.fromkeys(agents, seen is None),
            dict.fromkeys(agents, False),
            {agent: dict(measures) for agent in agents},
        )

    def close(self) -> None:
        self.agents = []
        self._episodes.close()

    def _observations(self, seen: BySite) -> dict[str, Observation]:
        return {
            agent: seen[site] if site in seen else np.zeros((self._rows, len(FEATURES)), np.float32)
            for site, agent in enumerate(self.possible_agents)
        }


class _Turn:
    """The sites' observations on their way to the learner, and its actions on their way back."""

    def __init__(self) -> None:
        self.caller = Caller[BySite, Actions]()
        self.seen: BySite = {}
        self._actions: Actions = []

    def __deepcopy__(self, _: dict[int, Any]) -> Self:
        return self

    def action(self, site: int) -> Floats:
        if self.seen:
            seen, self.seen = self.seen, {}
            self._actions = self.caller(seen)
        return self._actions[site]


class _Learner(LearnedSitePolicy):
    def __init__(self, turn: _Turn, candidates: int) -> None:
        super().__init__(candidates=candidates)
        self._turn = turn

    def _seen(self, observation: Observation, site: Site) -> None:
        self._turn.seen[site.number] = observation

    def act(self, observation: Observation, site: Site) -> Floats:
        return self._turn.action(site.number)
