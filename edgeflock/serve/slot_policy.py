"""Runs a slot policy at a live site: the log's requests go in, and a placement comes out.

Such a policy knows items by number, and the numbers come from the coordinator. While that is away
the site plans nothing: it keeps its placement, and caches misses in the spare room. Whenever the
numbers or the sites change, a new agent starts from what the site holds and from its log.
"""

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
from edgeflock.serve.fleet import numbering
from edgeflock.serve.fleet.links import Peer
from edgeflock.serve.fleet.numbering import SizedItem
from edgeflock.serve.fleet.wire import Round
from edgeflock.serve.planner import REMEMBERED_SLOTS, Planner
from edgeflock.serve.proxy.disk.request_log import LoggedRequest

_RELOADED_ROWS = 100_000

Past = list[tuple[int, LoggedRequest, int]]
"""The time, request and count of the log's last rows."""


class SlotPlanner(Planner):
    """Keeps a site's agent, and has the store hold what the agent chooses."""

    _agent: Agent | None = None
    """With the slot before still open."""

    @property
    def _takes_part(self) -> bool:
        return not self._cache.draining and self._coordinator() is not None

    async def _regroup(self) -> None:
        self._agent = None

    async def _run_slot(self, slot: int) -> None:
        requests, distances = self._cache.log.take()
        # Should this slot fail or be left out, the next starts a new agent.
        agent, self._agent, index = self._agent, None, self.index
        if self._cache.draining or not (coordinator := self._coordinator()):
            return
        wanted = [each[1:] for each in requests] if agent else []
        if not await self._number_items(wanted, coordinator):
            return
        if agent and self.index is index:
            self._count(await self._work(self._close_slot, agent, requests))
        elif not (agent := await self._reload(slot, coordinator)):
            return
        agent.open(slot, {0: outcome(distances, self.config.objective.latency_limit)})
        await self._run_rounds(agent, coordinator.name)
        self._cache.place(self.index.items[item][0] for item in agent.held(0).tolist())
        self._agent = agent

    async def _catch_up(self, arrived: list[tuple[str, Round]]) -> None:
        index = self.index
        same = (frame.items for _, frame in arrived if frame.generation == index.generation)
        if max(same, default=0) > len(index.items) and (coordinator := self._coordinator()):
            # It adds to the index in place. A new generation is left for the next slot.
            await numbering.updated(index, [], self._fleet, coordinator, self.config.max_items)

    async def _number_items(self, items: list[SizedItem], coordinator: Peer) -> bool:
        """Gets numbers for the first of these items. False if the coordinator gives none."""
        limit = self.config.max_items
        wanted = [item for item in dict.fromkeys(items) if item not in self.index.numbers]
        # What all sites ask for at once fits in half the index.
        del wanted[max(limit // (2 * self.plan.world.sites), 1) :]
        index = await numbering.updated(self.index, wanted, self._fleet, coordinator, limit)
        self.index = index or self.index
        return index is not None

    async def _reload(self, slot: int, coordinator: Peer) -> Agent | None:
        store, index = self._cache.store, self.index
        held = [(item, entry.size) for item, entry in store.entries.items() if item in store.placed]
        past = await self._cache.log.latest(_RELOADED_ROWS)
        wanted = [*held, *(request[1:] for _, request, _ in reversed(past))]
        if await self._number_items(wanted, coordinator) and self.index is index:
            return await self._work(self._new_agent, slot, held, past)
        return None

    def _close_slot(self, agent: Agent, requests: Counter[LoggedRequest]) -> TaskResult | None:
        self._learn_sizes(self.index)
        agent.receive(*self._numbered(requests), now=0)
        return agent.close().get(0)

    def _new_agent(self, slot: int, held: list[SizedItem], past: Past) -> Agent:
        plan, numbers = self.plan, self.index.numbers
        self._learn_sizes(self.index)
        around, policy = Neighbourhood(plan.world, self._number), site_side(self.config.policy)
        agent = Agent(around, [policy], plan.forecaster, plan.log, plan.seed)
        with suppress(ValueError):  # What it held may no longer fit.
            agent.caches[0].hold(numbers[item] for item in held if item in numbers)
        slots: defaultdict[int, Counter[LoggedRequest]] = defaultdict(Counter)
        for when, request, count in past:
            slots[self.rounds.clock.slot(when)][request] += count
        # The time that the site was down says nothing about demand, so the slots close up.
        latest = sorted(slots)[-REMEMBERED_SLOTS:]
        for number, logged in enumerate(latest, slot - len(latest)):
            agent.log.record(number, *self._numbered(slots[logged]))
        return agent

    def _numbered(self, requests: Mapping[LoggedRequest, int]) -> tuple[list[bytes], Requests]:
        users: dict[bytes, int] = {}
        site = self._number
        rows = [
            (users.setdefault(request.user, len(users)), site, number, count)
            for request, count in requests.items()
            if (number := self.index.numbers.get(request[1:])) is not None
        ]
        user, zone, item, counts = map(ints, np.reshape(rows, (-1, 4)).T)
        return list(users), Requests(user, zone, item, counts)


def outcome(distances: Mapping[float, int], limit: float) -> Outcome:
    """How a slot's requests fared, from how many were served at each distance."""
    hits = {distance: count for distance, count in distances.items() if distance <= limit}
    far = math.fsum(distance * count for distance, count in hits.items())
    served = float(sum(hits.values()))
    return Outcome(float(sum(distances.values())), served, served * limit - far, far)
