"""Runs a slot policy at a live site: the log's requests go in, and a placement comes out."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from edgeflock.agents.agent import Agent, TaskResult
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.coordinator.delivery import site_side
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.scoring.service import Outcome
from edgeflock.runtime.plan import Plan
from edgeflock.serve.control import REMEMBERED_SLOTS, SlotClock
from edgeflock.serve.item_index import ItemIndex, SizedItem
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.disk.request_log import LoggedRequest

_RELOADED_ROWS = 100_000


class SlotPolicyRunner:
    """Keeps a site's agent for one generation of item numbers. It starts from the site's log."""

    def __init__(self, cache: SiteCache, plan: Plan, site: int, clock: SlotClock) -> None:
        self._cache, self._plan, self._site, self._clock = cache, plan, site, clock
        self._agent: Agent | None = None
        self._requests: Counter[LoggedRequest] = Counter()
        self._distances: Counter[float] = Counter()
        self._unnumbered: Counter[LoggedRequest] = Counter()
        self._held: list[SizedItem] = []
        self._past: list[tuple[int, LoggedRequest, int]] = []

    async def reload(self) -> list[SizedItem]:
        """Reads what the agent starts from. Gives the items in it, the most needed first."""
        store = self._cache.store
        self._cache.log.take()
        self._held = [(item, e.size) for item, e in store.entries.items() if item in store.placed]
        self._past = await self._cache.log.latest(_RELOADED_ROWS)
        return list(dict.fromkeys([*self._held, *(row[1][1:] for row in reversed(self._past))]))

    def collect(self, index: ItemIndex) -> list[SizedItem]:
        """Takes the proxy's latest requests. Gives their items that have no number."""
        requests, distances = self._cache.log.take()
        self._requests.update(requests)
        self._distances.update(distances)
        return list({each[1:]: None for each in requests if each[1:] not in index.numbers})

    def take_slot(self) -> tuple[Counter[LoggedRequest], Counter[float]]:
        """The requests of the slot that has ended, and how far each was served from."""
        taken = self._requests, self._distances
        self._requests, self._distances = Counter(), Counter()
        return taken

    def next_slot(
        self,
        slot: int,
        index: ItemIndex,
        sized: int,
        requests: Counter[LoggedRequest],
        distances: Counter[float],
    ) -> tuple[Agent, TaskResult | None]:
        """Ends the agent's last slot with its requests, and opens the next.

        It runs on the planner's thread. The first `sized` items have their sizes in the plan.
        """
        # Should this fail, the next slot starts a new agent.
        agent, self._agent, result = self._agent, None, None
        # A request whose item was not numbered in time counts in the next slot.
        waiting = self._unnumbered + requests
        if agent:
            late = {each: n for each, n in requests.items() if each[1:] not in index.numbers}
            self._unnumbered = Counter(late)
            agent.receive(*self._numbered(waiting, index, sized), now=0)
            result = agent.close().get(0)
        else:
            self._unnumbered = waiting
            agent = self._new_agent(slot, index, sized)
        agent.open(slot, {0: outcome(distances, self._plan.world.objective.latency_limit)})
        self._agent = agent
        return agent, result

    def _new_agent(self, slot: int, index: ItemIndex, sized: int) -> Agent:
        plan = self._plan
        policies = [site_side(policy) for policy in plan.policies.values()]
        neighbourhood = Neighbourhood(plan.world, self._site)
        agent = Agent(neighbourhood, policies, plan.forecaster, plan.log, plan.seed)
        with suppress(ValueError):  # What it held may no longer fit.
            agent.caches[0].hold(index.numbers[i] for i in self._held if i in index.numbers)
        slots: defaultdict[int, Counter[LoggedRequest]] = defaultdict(Counter)
        for when, request, count in self._past:
            slots[self._clock.slot(when)][request] += count
        # The time that the site was down says nothing about demand, so the slots close up.
        latest = sorted(slots)[-REMEMBERED_SLOTS:]
        for number, past in enumerate(latest, slot - len(latest)):
            agent.log.record(number, *self._numbered(slots[past], index, sized))
        return agent

    def _numbered(
        self, requests: Mapping[LoggedRequest, int], index: ItemIndex, sized: int
    ) -> tuple[list[bytes], Requests]:
        users: dict[bytes, int] = {}
        rows = [
            (users.setdefault(request.user, len(users)), self._site, item, count)
            for request, count in requests.items()
            if (item := index.numbers.get(request[1:], sized)) < sized
        ]
        return list(users), Requests(*map(ints, np.reshape(rows, (-1, 4)).T))


def outcome(distances: Mapping[float, int], limit: float) -> Outcome:
    """How a slot's requests fared, from how many were served at each distance."""
    hits = {distance: count for distance, count in distances.items() if distance <= limit}
    far = math.fsum(distance * count for distance, count in hits.items())
    served = float(sum(hits.values()))
    return Outcome(float(sum(distances.values())), served, served * limit - far, far)
