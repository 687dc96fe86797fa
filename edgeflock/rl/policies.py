"""Ordinary policies that run a trained model.

The environments play these same classes, with the learner in the place of the model. So a model
sees in a run exactly what it saw in training, and is scored by the same referee.
"""

from collections.abc import Callable, Generator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.agents.policy import Exchange, Site, SitePolicy
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.protocol.envelope import Envelope
from edgeflock.rl.candidates import (
    CANDIDATES,
    Candidates,
    Digest,
    Observation,
    checked_action,
    checked_rows,
    digest,
)

Model = Callable[[Observation], ArrayLike]


class _Learned:
    # A model is given to the constructor, so a checkpoint can do without it.
    transient: ClassVar[tuple[str, ...]] = ("model",)
    # A subclass need not call `__init__`.
    model: Any = None
    candidates = CANDIDATES

    def __init__(self, model: Model | None = None, *, candidates: int | None = None) -> None:
        if model is not None:
            self.model = model
        self.candidates = checked_rows(self.candidates if candidates is None else candidates)

    def _modelled(self, observation: Observation) -> Any:
        if self.model is None:
            raise NotImplementedError("give it a model, or define act(self, observation)")
        return self.model(observation)


class LearnedSitePolicy(_Learned, SitePolicy):
    """A decentralized policy that runs a model of `parallel_env`'s agents at every site.

    Make it as `LearnedSitePolicy(model, candidates=32)`, where `model` is a function from an
    observation to an action. Or derive from it, and define `act`.
    """

    def act(self, observation: Observation, site: Site) -> ArrayLike:
        """This site's action. `site.number` is that of the agent."""
        return np.asarray(self._modelled(observation))

    def decide(self, site: Site) -> Exchange:
        shortlist = yield from self._shortlist(site)
        self._seen(shortlist.observation, site)
        # An environment needs this round to gather all sites' observations. Under a clock it
        # takes time, so a trained model has it too.
        yield None
        action = checked_action(self.act(shortlist.observation, site), (self.candidates,))
        site.hold(shortlist.chosen(action))

    def _seen(self, observation: Observation, site: Site) -> None:
        """Comes a round before `act`."""

    def _shortlist(self, site: Site) -> Generator[None, list[Envelope], Candidates]:
        """One round of messages with the linked sites, and what the site then knows."""
        around, demand, held = site.neighbourhood, site.demand.by_item(), site.held
        if not hasattr(self, "_linked"):
            self._linked = around.linked()
        site.send(self._linked, digest(*demand, held, self.candidates))
        heard = [message for _, message in (yield None) if isinstance(message, Digest)]
        return Candidates.of(
            self.candidates, demand, held, heard, around.capacity, around.items.size
        )


class LearnedCentralPolicy(_Learned, CentralPolicy):
    """A centralized policy that runs a model of `gym_env`'s agent.

    Make it as `LearnedCentralPolicy(model, candidates=32)`, where `model` is a function from an
    observation to an action. Or derive from it, and define `act`.
    """

    def act(self, observation: Observation, view: View) -> ArrayLike:
        """The action for all sites."""
        return np.asarray(self._modelled(observation))

    def place(self, view: View) -> dict[int, list[int]]:
        world, rows, sites = view.world, self.candidates, range(view.world.sites)
        arrival_site = world.homes()[view.demand.zone]
        demand = [view.demand.where(arrival_site == site).by_item() for site in sites]
        digests = [digest(*demand[site], view.held.at(site), rows) for site in sites]
        shortlists = [
            Candidates.of(
                rows,
                demand[site],
                digests[site].held,
                [digests[other] for other in sorted({*world.network.adjacent.columns(site)})],
                float(world.network.capacity[site]),
                world.items.size,
            )
            for site in sites
        ]
        observation = np.stack([shortlist.observation for shortlist in shortlists])
        action = checked_action(self.act(observation, view), (world.sites, rows))
        return {site: shortlists[site].chosen(action[site]) for site in sites}
