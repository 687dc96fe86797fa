"""A host runs some agents, or the coordinator, or both. On Ray it is one actor."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgeflock.agents.agent import Agent, TaskResult
from edgeflock.agents.coordinator_client import CoordinatorClient
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policy import SitePolicy
from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import active_faults
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome, Replay
from edgeflock.protocol.envelope import COORDINATOR, FORECAST_CHANNEL
from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import Rounds
from edgeflock.runtime.router import MessageRouter, Traffic
from edgeflock.runtime.users import EmulatedUsers


class Arrivals(NamedTuple):
    """The requests for a host's sites, site after site, with the row where each one's begin."""

    start: Ints
    requests: Requests


class SlotStart(NamedTuple):
    slot: int
    earned: dict[int, Floats]
    """For each channel still running, an `Outcome` of the last slot in a row for each site here."""
    arrivals: Arrivals | None
    """Only under observed demand. Otherwise no host has them until it has decided."""


@dataclass
class Part:
    """What one policy did on one host in one slot."""

    stored: Placement
    traffic: list[Traffic]
    slowest_agent: float = 0.0
    coordinator: float = 0.0
    replay: Replay | None = None
    notes: dict[str, float] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    """By address."""


class Host:
    """`owner` gives the host of each site, and last the coordinator's. This one is `number`."""

    def __init__(self, plan: Plan, owner: Ints, number: int) -> None:
        self._plan = plan
        self._owner = ints(owner)
        self._faults = active_faults(plan.world)
        self._users = EmulatedUsers(plan.seed, plan.authenticate)
        policies = list(plan.policies.values())
        self._policies = [p if isinstance(p, SitePolicy) else CoordinatorClient() for p in policies]
        sites = np.flatnonzero(owner[:-1] == number).tolist()
        self.agents = {site: self._new_agent(site) for site in sites}
        self.coordinator = None
        if owner[COORDINATOR] == number:
            central = {n: p for n, p in enumerate(policies) if isinstance(p, CentralPolicy)}
            self.coordinator = Coordinator(plan.world, central, plan.forecaster is None, plan.seed)

    def open(self, slot_start: SlotStart) -> None:
        slot, earned, arrivals = slot_start
        self._slot, self._tasks = slot, list(earned)
        self._faults = self._faults.at(slot, self._plan.faults, self._plan.world)
        self._up: dict[int, Agent | Coordinator] = {}
        for row, (site, agent) in enumerate(self.agents.items()):
            if self._faults.emptied[site]:
                self.agents[site] = self._new_agent(site)
            elif not self._faults.down[site]:
                agent.open(
                    slot, {channel: Outcome(*earned[channel][row].tolist()) for channel in earned}
                )
                self._up[site] = agent
        if self.coordinator and not self._faults.coordinator_down:
            self.coordinator.open(slot, earned)
            self._up[COORDINATOR] = self.coordinator
        router = MessageRouter(self._owner, self._faults, slot, self._plan.seed)
        self.rounds = Rounds(self._up, router)
        self._receive(arrivals)

    def close(self, arrivals: Arrivals | None) -> dict[int, Part]:
        self._receive(arrivals)
        accounts = {address: node.close() for address, node in self._up.items()}
        return {
            channel: self._part(
                channel, {a: its[channel] for a, its in accounts.items() if channel in its}
            )
            for channel in self._tasks
        }

    def save(self, addresses: Iterable[int]) -> dict[int, bytes]:
        return {address: pack_state(self._node(address).state()) for address in addresses}

    def restore(self, states: dict[int, bytes]) -> None:
        for address, state in states.items():
            self._node(address).restore(unpack_state(state))

    def _node(self, address: int) -> Agent | Coordinator:
        return self.coordinator if self.coordinator and address < 0 else self.agents[address]

    def _new_agent(self, site: int) -> Agent:
        plan, gate = self._plan, self._users.gate(site)
        neighbourhood = Neighbourhood(plan.world, site)
        return Agent(neighbourhood, self._policies, plan.forecaster, plan.log, plan.seed, gate)

    def _receive(self, arrivals: Arrivals | None) -> None:
        if arrivals is None:
            return
        start, requests = arrivals
        for row, (site, agent) in enumerate(self.agents.items()):
            if site in self._up:
                its = requests.take(slice(start[row], start[row + 1]))
                self._users.visit(agent, its, self._slot)

    def _part(self, channel: int, accounts: dict[int, TaskResult]) -> Part:
        stored = Placement.from_sites({site: a.held(channel) for site, a in self.agents.items()})
        charged = [channel, FORECAST_CHANNEL] if self._policies[channel].uses_demand else [channel]
        part = Part(stored, [self.rounds.router.traffic[number] for number in charged])
        for number in charged:
            part.failures |= self.rounds.failures[number]
        part.failures |= {address: a.failure for address, a in accounts.items() if a.failure}
        if central := accounts.pop(COORDINATOR, None):
            part.coordinator, part.notes = central.seconds, central.notes
        part.slowest_agent = max((account.seconds for account in accounts.values()), default=0.0)
        if replays := [account.replay for account in accounts.values() if account.replay]:
            part.replay = Replay(*map(np.concatenate, zip(*replays, strict=True)))
        return part
