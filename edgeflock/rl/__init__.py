"""Environments for reinforcement learning, and the policies that run a trained model.

The environments need the extra `rl`. The policies do not, so a machine that only runs a model can
do without Gymnasium and PettingZoo.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from edgeflock.model.errors import InputError
from edgeflock.rl.candidates import CANDIDATES, FEATURES
from edgeflock.rl.policies import LearnedCentralPolicy, LearnedSitePolicy

if TYPE_CHECKING:
    from edgeflock.rl.coordinator_env import CoordinatorEnv
    from edgeflock.rl.sites_env import SitesEnv
    from edgeflock.scenario import Scenario

__all__ = ["FEATURES", "LearnedCentralPolicy", "LearnedSitePolicy", "gym_env", "parallel_env"]


def gym_env(
    scenario: "Scenario | str | Path" = "city", *, candidates: int = CANDIDATES
) -> "CoordinatorEnv":
    """A Gymnasium `Env` whose one agent is the coordinator, and whose step is a slot.

    An observation has the shape (sites, candidates, features), and an action (sites, candidates).
    """
    with _needing_the_extra():
        from edgeflock.rl.coordinator_env import CoordinatorEnv
    return CoordinatorEnv(scenario, candidates)


def parallel_env(
    scenario: "Scenario | str | Path" = "city", *, candidates: int = CANDIDATES
) -> "SitesEnv":
    """A PettingZoo `ParallelEnv` with an agent at each site, whose step is a slot.

    An observation has the shape (candidates, features), and an action (candidates,).
    """
    with _needing_the_extra():
        from edgeflock.rl.sites_env import SitesEnv
    return SitesEnv(scenario, candidates)


@contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name not in ("gymnasium", "pettingzoo"):
            raise
        raise InputError(
            f"This needs {error.name}. Install edgeflock with its extra: pip install '.[rl]'."
        ) from None
