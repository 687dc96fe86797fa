"""What the two environments share: a scenario's episodes, their spaces and their rewards.

A step's reward is the change in the referee's score of the run so far, negated where a lower score
is better. An episode's rewards therefore add up to the run's score under every objective, also one
that is a mean, and the slots of a warm-up earn nothing. Each site is given its own part of the
slot's score. What is left belongs to no site, and is shared equally.
"""

from pathlib import Path
from typing import Any, Generic

import numpy as np
from gymnasium.spaces import Box, Space

from edgeflock.emulation.scorer import PolicySlot, PolicyState
from edgeflock.model.arrays import Floats
from edgeflock.model.errors import InputError
from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.model.scoring.service import Costs
from edgeflock.rl.candidates import FEATURES
from edgeflock.runtime.plan import Plan, Policy
from edgeflock.scenario import Scenario, load
from edgeflock.study.planning import plan_for
from edgeflock.study.stepping import Answer, Caller, Question, SteppedRun

# Seeds that an environment draws lie in this range, so smaller ones are free for testing on.
_DRAWN_SEEDS = (1_000_000, 2**31)


def spaces(*shape: int) -> tuple[Space[Any], Space[Any]]:
    """Those of observations and of actions, for candidates in this shape."""
    return Box(0, 1, (*shape, len(FEATURES)), np.float32), Box(-1, 1, shape, np.float32)


class Rewards:
    """Collects the sites' rewards over the slots of one episode."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._sign = 1 if SCORINGS[plan.world.objective.name].higher_is_better else -1
        self._score = 0.0
        self._owed = np.zeros(plan.world.sites)
        self.measures: dict[str, float] = {}
        """Those of the latest slot."""

    def add(self, played: PolicySlot, state: PolicyState) -> None:
        self.measures = played.measures
        if played.slot < self._plan.warmup or state.costs is None:
            return
        before, self._score = self._score, state.totals(self._plan.world)["score"]
        own = state.costs[:, Costs._fields.index("score")]
        self._owed += self._sign * (own + (self._score - before - own.sum()) / len(own))

    def take(self) -> Floats:
        """What each site has earned since the last call."""
        owed, self._owed = self._owed, np.zeros_like(self._owed)
        return owed


class Episodes(Generic[Question, Answer]):
    """Plays a scenario again and again, each time from a seed."""

    def __init__(self, scenario: Scenario | str | Path) -> None:
        self.scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
        """That of the latest episode."""
        self._run: SteppedRun[Question, Answer] | None = None
        self._begun = False

    def begin(
        self,
        seed: int | None,
        random: np.random.Generator,
        policy: Policy,
        caller: Caller[Question, Answer],
    ) -> Question:
        """Without a `seed`, the first episode has the scenario's own, and later ones a draw."""
        self.close()
        if seed is None and self._begun:
            seed = int(random.integers(*_DRAWN_SEEDS))
        self._begun = True
        if seed not in (None, self.scenario.settings.run.seed):
            self.scenario = self.scenario.changed(seed=seed)
        plan = plan_for(self.scenario, {"learner": policy})
        self._rewards = Rewards(plan)
        self._run = SteppedRun(plan, self.scenario.workload, caller, self._rewards.add)
        if self._run.question is None:
            raise InputError("The scenario's faults leave no slot to decide in. Shorten them.")
        return self._run.question

    def step(self, answer: Answer) -> tuple[Question | None, Floats, dict[str, Any]]:
        """The next question if there is one, the sites' rewards, and the slot's measures."""
        if self._run is None or self._run.question is None:
            raise InputError("No episode is under way. Call reset() first.")
        self._run.answer(answer)
        # Processor time is left out, so that a seed gives the same step every time.
        measures = {k: v for k, v in self._rewards.measures.items() if k != "decide_seconds"}
        return self._run.question, self._rewards.take(), measures

    def close(self) -> None:
        if self._run:
            self._run.close()
