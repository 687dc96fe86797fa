"""A host runs some agents, or the coordinator, or both. On Ray it is one actor.

A slot has up to four steps here. `open` applies the slot's faults: a site that is down takes no
part, and one that loses its cache gets a new agent. The driver then steps `rounds` until no node
has work. `close` ends the policies' tasks, lets per-request caches serve their own users, and
reports placements, events, messages and times. `serve_forwarded` follows if any request was routed
through another site. The host scores nothing, and how sites are spread over hosts changes no
result.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgeflock.agents.agent import Agent, TaskResult
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.caches.keep_misses import MissCache
from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.coordinator.delivery import site_side
from edgeflock.coordinator.policy import at_coordinator
from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import active_faults
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Costs, Outcome
from edgeflock.model.timing import Fetches
from edgeflock.protocol.envelope import COORDINATOR, FORECAST_CHANNEL
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from edgeflock.runtime.control_log import ControlLog, LoggedAgent, LoggingRouter
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.requests import CacheReport, Caches, RequestFeed, serve_forwarded, serve_own
from edgeflock.runtime.rounds import Node, Rounds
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
    fetched: dict[int, Fetches]
    """In a run with a clock, what the last slot's transfers to these sites took, by channel."""
    costs: dict[int, Floats]
    """For each channel whose policy may read them, `Costs` in a row for each site here."""


class SlotEnd(NamedTuple):
    arrivals: Arrivals | None
    """Only under forecast demand, and only if an agent has a use for them."""
    feed: RequestFeed | None
    """Only if a per-request cache runs."""


@dataclass
class HostReport:
    """What one policy did on one host in one slot."""

    stored: Placement
    """What a slot policy chose."""
    traffic: list[Traffic]
    slowest_agent: float = 0.0
    coordinator: float = 0.0
    caches: CacheReport | None = None
    notes: dict[str, float] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    """By address."""
    control: list[ControlLog] = field(default_factory=list)


class Host:
    """`owner` gives the host of each site, and last the coordinator's. This one is `number`."""

    def __init__(self, plan: Plan, owner: Ints, number: int) -> None:
        self._plan = plan
        self._owner = ints(owner)
        self._faults = active_faults(plan.world)
        self._users = EmulatedUsers(plan.seed, plan.authenticate)
        policies = list(plan.policies.values())
        self._policies = [site_side(policy) for policy in policies]
        sites = np.flatnonzero(owner[:-1] == number).tolist()
        self.agents = {site: self._new_agent(site) for site in sites}
        self.coordinator = None
        if owner[COORDINATOR] == number:
            central = at_coordinator(policies)
            self.coordinator = Coordinator(plan.world, central, plan.forecaster is None, plan.seed)

    def open(self, slot_start: SlotStart) -> None:
        slot, earned, arrivals, fetched, costs = slot_start
        self._slot, self._channels = slot, list(earned)
        self._faults = self._faults.at(slot, self._plan.faults, self._plan.world)
        self._up: dict[int, Agent | Coordinator] = {}
        for row, (site, agent) in enumerate(self.agents.items()):
            if self._faults.emptied[site]:
                self.agents[site] = self._new_agent(site)
            elif not self._faults.down[site]:
                outcomes = {channel: Outcome(*earned[channel][row].tolist()) for channel in earned}
                paid = {
                    n: Costs(*costs[n][row].tolist()) if n in costs else Costs() for n in earned
                }
                agent.open(slot, outcomes, fetched, paid)
                self._up[site] = agent
        if self.coordinator and not self._faults.coordinator_down:
            self.coordinator.open(slot, earned)
            self._up[COORDINATOR] = self.coordinator
        self.rounds = self._new_rounds()
        self._receive(arrivals)

    def close(self, slot_end: SlotEnd) -> dict[int, HostReport]:
        """Ends the rounds, and has the per-request caches serve their own users."""
        self._receive(slot_end.arrivals)
        results = {address: node.close() for address, node in self._up.items()}
        reports = {}
        for channel in self._channels:
            by_address = {
                address: each[channel] for address, each in results.items() if channel in each
            }
            reports[channel] = report = self._report(channel, by_address)
            if slot_end.feed and self._plan.by_request[channel] and not report.failures:
                caches = self._request_caches(channel)
                for site, cache in caches.items():
                    if isinstance(cache, MissCache):
                        placed = self.agents[site].held(channel)
                        cache.place(placed, self._plan.world.items.size[placed])
                report.caches = serve_own(caches, slot_end.feed, self._faults)
        return reports

    def serve_forwarded(self, forwarded: dict[int, RequestFeed]) -> dict[int, CacheReport]:
        """Has each channel's caches serve the requests that were routed through their sites."""
        return {
            channel: serve_forwarded(self._request_caches(channel), feed, self._faults)
            for channel, feed in forwarded.items()
        }

    def save(self, addresses: Iterable[int]) -> dict[int, bytes]:
        return {address: pack_state(self._node(address).state()) for address in addresses}

    def learnt(self, _: None) -> dict[int, dict[int, dict[str, object]]]:
        """The attributes of each node's policies and forecaster, by address and channel."""
        parts: dict[int, dict[int, object]] = {
            site: {**dict(enumerate(agent.policies)), FORECAST_CHANNEL: agent.forecaster}
            for site, agent in self.agents.items()
        }
        if self.coordinator:
            parts[COORDINATOR] = dict(self.coordinator.policies)
        return {
            address: {channel: attributes(part) for channel, part in by_channel.items()}
            for address, by_channel in parts.items()
        }

    def restore(self, states: dict[int, bytes]) -> None:
        for address, state in states.items():
            self._node(address).restore(unpack_state(state))

    def _new_rounds(self) -> Rounds:
        routing = self._owner, self._faults, self._slot, self._plan.seed
        if self._plan.control is None:
            return Rounds(self._up, MessageRouter(*routing))
        router, nodes = LoggingRouter(*routing), dict[int, Node](self._up)
        for site in self.agents.keys() & nodes.keys():
            nodes[site] = LoggedAgent(site, self.agents[site], self._channels, router)
        return Rounds(nodes, router)

    def _node(self, address: int) -> Agent | Coordinator:
        return self.coordinator if self.coordinator and address < 0 else self.agents[address]

    def _new_agent(self, site: int) -> Agent:
        plan, handshakes = self._plan, self._users.new_handshake_server(site)
        neighbourhood = Neighbourhood(plan.world, site)
        return Agent(
            neighbourhood, self._policies, plan.forecaster, plan.log, plan.seed, handshakes
        )

    def _receive(self, arrivals: Arrivals | None) -> None:
        if arrivals is None:
            return
        start, requests = arrivals
        for row, (site, agent) in enumerate(self.agents.items()):
            if site in self._up:
                arrived = requests.take(slice(start[row], start[row + 1]))
                self._users.visit(agent, arrived, self._slot)

    def _request_caches(self, channel: int) -> Caches:
        return {
            site: agent.request_cache(channel) if site in self._up else None
            for site, agent in self.agents.items()
        }

    def _report(self, channel: int, results: dict[int, TaskResult]) -> HostReport:
        placing = {} if self._plan.by_request[channel] else self.agents
        stored = Placement.from_sites({site: a.held(channel) for site, a in placing.items()})
        charged = [channel, FORECAST_CHANNEL] if self._policies[channel].uses_demand else [channel]
        report = HostReport(stored, [self.rounds.router.traffic[number] for number in charged])
        if isinstance(self.rounds.router, LoggingRouter):
            report.control = [self.rounds.router.logs[number] for number in charged]
        for number in charged:
            report.failures |= self.rounds.failures[number]
        report.failures |= {
            address: task.failure for address, task in results.items() if task.failure
        }
        if central := results.pop(COORDINATOR, None):
            report.coordinator, report.notes = central.seconds, central.notes
        report.slowest_agent = max((task.seconds for task in results.values()), default=0.0)
        return report
