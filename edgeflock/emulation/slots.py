"""The slot loop: it hands out requests and time, and passes what happened to the scorer.

Every policy of a plan plays the same requests, on a channel of its own. In each slot the loop
applies the faults, drives the rounds in which the policies decide, deals the requests to the sites,
and collects what each cache did. Under forecast demand no host sees a request before its rounds
are over, so no decision can depend on one.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np

from edgeflock.emulation.arrivals import Dispatcher, one_by_one, timed_one_by_one
from edgeflock.emulation.caches import CacheRun, forward_misses
from edgeflock.emulation.clock.timeline import TooManyTransfers
from edgeflock.emulation.handovers import Handovers
from edgeflock.emulation.replay import ImpossibleEvent
from edgeflock.emulation.scorer import PolicySlot, PolicyState, Scorer
from edgeflock.model.arrays import Ints, floats
from edgeflock.model.demand import Workload
from edgeflock.model.faults import active_faults
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.host import Arrivals, Host, SlotEnd, SlotStart
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import MAX_ROUNDS

# States travel this many nodes at a time, so that a checkpoint is never whole in memory.
_CHUNK = 64


class SlotLoop:
    """Plays every policy of a plan against the same requests, one slot at a time."""

    def __init__(self, plan: Plan, workload: Workload, engine: Engine) -> None:
        self.plan = plan
        self.workload = workload
        self.engine = engine
        self.scorer = Scorer(plan, workload.slots)
        self._faults = active_faults(plan.world)
        self.slot = 0
        self.policy_states = self._fresh_states()
        self.load = np.zeros(plan.world.sites)
        """The requests that arrived at each site in the last slot."""

    def start(
        self,
        slot: int = 0,
        policy_states: list[PolicyState] | None = None,
        states: Iterable[tuple[int, bytes]] = (),
    ) -> None:
        """Goes to the beginning of the run, or to a checkpoint."""
        self.engine.load(self.plan)
        self.slot = slot
        self.policy_states = policy_states or self._fresh_states()
        self._handovers = self._handovers_before(slot)
        owner = self.engine.owner
        self._sites = [np.flatnonzero(owner[:-1] == host) for host in range(owner.max() + 1)]
        self._dispatcher = Dispatcher(self._sites)
        for host, saved in groupby(states, lambda state: int(owner[state[0]])):
            while chunk := dict(islice(saved, _CHUNK)):
                self.engine.call(Host.restore, {host: chunk})

    def states(self) -> Iterator[tuple[int, bytes]]:
        """Each node's address and encoded state."""
        addresses = [sites.tolist() for sites in self._sites]
        addresses[self.engine.owner[COORDINATOR]].append(COORDINATOR)
        for first in range(0, max(map(len, addresses)), _CHUNK):
            asked = {host: nodes[first : first + _CHUNK] for host, nodes in enumerate(addresses)}
            for states in self.engine.call(Host.save, asked).values():
                yield from states.items()

    def play(self) -> dict[str, PolicySlot]:
        """Plays the next slot. A policy that fails is left out of it, and of every later one."""
        plan, hosts = self.plan, range(len(self._sites))
        self._faults = self._faults.at(self.slot, plan.faults, plan.world)
        site_of_zone, requests = self._faults.world.homes(), self.workload.requests(self.slot)
        if plan.world.timing:
            requests = timed_one_by_one(requests)
        site = site_of_zone[requests.zone]
        moved = self._handovers.among(requests.user, site)
        self.load = floats(np.bincount(site + 1, requests.count, plan.world.sites + 1)[1:])
        arrivals = self._dispatcher.arrivals(requests, site) if plan.needs_users else {}
        early, late = (arrivals, {}) if plan.forecaster is None else ({}, arrivals)
        states = {n: state for n, state in enumerate(self.policy_states) if not state.failure}
        self._decide({h: self._slot_start(states, self._sites[h], early.get(h)) for h in hosts})

        single_requests, for_caches = requests, {}
        if any(plan.by_request[channel] for channel in states):
            single_requests = one_by_one(requests)
            if single_requests is not requests:
                site = site_of_zone[single_requests.zone]
            for_caches = self._dispatcher.for_caches(single_requests, site)
        slot_ends = {host: SlotEnd(late.get(host), for_caches.get(host)) for host in hosts}
        closed = self.engine.call(Host.close, slot_ends)
        reports = {channel: [closed[host][channel] for host in hosts] for channel in states}
        policies = list(plan.policies.values())
        caches = {
            n: CacheRun(self._faults, single_requests, state.stored, policies[n], reports[n])
            for n, state in states.items()
            if plan.by_request[n]
        }
        forward_misses(caches, self._dispatcher, self.engine)

        played, labels = {}, list(plan.policies)
        self.scorer.begin(self.slot, self._faults, requests, moved)
        for channel, state in states.items():
            run = caches.get(channel)
            failures = {a: why for host in reports[channel] for a, why in host.failures.items()}
            if failures := failures or (run.failures if run else {}):
                state.failure = self.slot, failures[min(failures)]
                continue
            try:
                played[labels[channel]] = self.scorer.score(channel, state, reports[channel], run)
            except (ImpossibleEvent, TooManyTransfers) as error:
                state.failure = self.slot, str(error)
        self.slot += 1
        return played

    def _handovers_before(self, slot: int) -> Handovers:
        """Where users last were follows from the scenario alone, so no checkpoint stores it."""
        handovers, faults = Handovers(), self._faults
        for earlier in range(slot):
            faults = faults.at(earlier, self.plan.faults, self.plan.world)
            requests = self.workload.requests(earlier)
            handovers.among(requests.user, faults.world.homes()[requests.zone])
        return handovers

    def _fresh_states(self) -> list[PolicyState]:
        return [PolicyState.fresh(self.plan.world) for _ in self.plan.policies]

    def _slot_start(
        self, states: dict[int, PolicyState], sites: Ints, arrivals: Arrivals | None
    ) -> SlotStart:
        """What the host of `sites` is told as the slot begins."""
        earned = {channel: state.earned[sites] for channel, state in states.items()}
        fetched = {
            channel: state.timeline.fetched.at(sites)
            for channel, state in states.items()
            if state.timeline
        }
        costs = {n: state.costs[sites] for n, state in states.items() if state.costs is not None}
        return SlotStart(self.slot, earned, arrivals, fetched, costs)

    def _decide(self, slot_starts: dict[int, SlotStart]) -> None:
        """Runs rounds until no host has messages or work, skipping the hosts that have none."""
        wake = dict.fromkeys(slot_starts, 0)
        senders: dict[int, list[int]] = {}
        while wake and (round := min(wake.values())) < MAX_ROUNDS:
            due = {host: senders.pop(host, []) for host in wake if wake[host] == round}
            wake = {host: later for host, later in wake.items() if host not in due}
            stepped = self.engine.step(round, due, slot_starts if round == 0 else {})
            wake |= {host: step.wake for host, step in stepped.items() if step.wake is not None}
            for host, step in stepped.items():
                for receiver in step.sent_to:
                    senders.setdefault(receiver, []).append(host)
                    wake[receiver] = round + 1
