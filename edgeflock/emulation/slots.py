"""The slot loop: it hands out requests and time, and passes what happened to the referee."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from edgeflock.emulation import control, referee
from edgeflock.emulation.arrivals import Dispatcher, one_by_one
from edgeflock.emulation.caches import CacheRun, forward_misses
from edgeflock.emulation.replay import ImpossibleEvent, Replay
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.demand import Requests, Workload
from edgeflock.model.faults import active_faults
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.host import HostReport, SlotEnd, SlotStart
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import MAX_ROUNDS

# States travel this many nodes at a time, so that a checkpoint is never whole in memory.
_CHUNK = 64


@dataclass
class PolicyState:
    """What the emulation keeps of one policy from slot to slot."""

    earned: Floats
    stored: Placement = field(default_factory=Placement.of)
    """What the caches hold, also at sites that are down."""
    held: Placement = field(default_factory=Placement.of)
    """What served the last slot."""
    sums: dict[str, float] = field(default_factory=dict)
    """Over the slots after the warm-up."""
    requests: int = 0
    """How many there have been, in the warm-up too."""
    notes: dict[str, float] = field(default_factory=dict)
    failure: tuple[int, str] | None = None
    """The slot in which the policy dropped out of the run, and why."""


@dataclass(frozen=True)
class PolicySlot:
    """What one policy held and scored in one slot."""

    slot: int
    before: Placement
    held: Placement
    measures: dict[str, float]
    notes: dict[str, float]


class SlotEvents(NamedTuple):
    """All that happened under one policy in one slot."""

    channel: int
    first_request: int
    requests: Requests
    home: Ints
    """The site at which each row of `requests` arrived, or -1."""
    replay: Replay


class SlotLoop:
    """Plays every policy of a plan against the same requests, one slot at a time."""

    def __init__(self, plan: Plan, workload: Workload, engine: Engine) -> None:
        self.plan = plan
        self.workload = workload
        self.engine = engine
        self._faults = active_faults(plan.world)
        self.slot = 0
        self.policy_states = [self._fresh() for _ in plan.policies]
        self.load = np.zeros(plan.world.sites)
        """The requests that arrived at each site in the last slot."""
        self.on_events: Callable[[SlotEvents], None] | None = None

    def start(
        self,
        slot: int = 0,
        policy_states: list[PolicyState] | None = None,
        states: Iterable[tuple[int, bytes]] = (),
    ) -> None:
        """Goes to the beginning of the run, or to a checkpoint."""
        self.engine.load(self.plan)
        self.slot = slot
        self.policy_states = policy_states or [self._fresh() for _ in self.plan.policies]
        owner = self.engine.owner
        self._sites = [np.flatnonzero(owner[:-1] == host) for host in range(owner.max() + 1)]
        self._dispatcher = Dispatcher(self._sites)
        for host, its in groupby(states, lambda state: int(owner[state[0]])):
            while chunk := dict(islice(its, _CHUNK)):
                self.engine.call("restore", {host: chunk})

    def states(self) -> Iterator[tuple[int, bytes]]:
        """Each node's address and encoded state."""
        addresses = [sites.tolist() for sites in self._sites]
        addresses[self.engine.owner[COORDINATOR]].append(COORDINATOR)
        for first in range(0, max(map(len, addresses)), _CHUNK):
            asked = {host: its[first : first + _CHUNK] for host, its in enumerate(addresses)}
            for states in self.engine.call("save", asked).values():
                yield from states.items()

    def play(self) -> dict[str, PolicySlot]:
        """Plays the next slot. A policy that fails is left out of it, and of every later one."""
        plan, hosts = self.plan, range(len(self._sites))
        self._faults = self._faults.at(self.slot, plan.faults, plan.world)
        homes, requests = self._faults.world.homes(), self.workload.requests(self.slot)
        home = homes[requests.zone]
        self.load = floats(np.bincount(home + 1, requests.count, plan.world.sites + 1)[1:])
        arrivals = self._dispatcher.arrivals(requests, home) if plan.needs_users else {}
        early, late = (arrivals, {}) if plan.forecaster is None else ({}, arrivals)
        states = {n: state for n, state in enumerate(self.policy_states) if not state.failure}
        self._decide(
            {
                host: SlotStart(
                    self.slot, {n: its.earned[sites] for n, its in states.items()}, early.get(host)
                )
                for host, sites in enumerate(self._sites)
            }
        )

        singles, feeds = requests, {}
        if any(plan.by_request[channel] for channel in states):
            singles = one_by_one(requests)
            feeds = self._dispatcher.feeds(
                singles, home if singles is requests else homes[singles.zone]
            )
        closed = self.engine.call("close", {h: SlotEnd(late.get(h), feeds.get(h)) for h in hosts})
        reports = {channel: [closed[host][channel] for host in hosts] for channel in states}
        policies = list(plan.policies.values())
        caches = {
            n: CacheRun(self._faults, singles, its.stored, policies[n], reports[n])
            for n, its in states.items()
            if plan.by_request[n]
        }
        forward_misses(caches, self._dispatcher, self.engine)

        played, labels = {}, list(plan.policies)
        for channel, state in states.items():
            run = caches.get(channel)
            failures = {a: why for its in reports[channel] for a, why in its.failures.items()}
            if failures := failures or (run.failures if run else {}):
                state.failure = self.slot, failures[min(failures)]
                continue
            try:
                played[labels[channel]] = self._score(channel, reports[channel], requests, run)
            except ImpossibleEvent as error:
                state.failure = self.slot, str(error)
        self.slot += 1
        return played

    def measure_names(self) -> list[str]:
        """The keys of every `PolicySlot.measures`."""
        world, nothing = self.plan.world, Placement.of()
        no_requests = Requests(ints(), ints(), ints(), ints())
        idle = referee.score_slot(active_faults(world), no_requests, nothing, nothing)
        timed = control.MEASURES if self.plan.control else ()
        return [*referee.measures(world, idle.sums), *referee.COSTS_OF_DECIDING, *timed]

    def _fresh(self) -> PolicyState:
        return PolicyState(np.zeros((self.plan.world.sites, len(Outcome._fields))))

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

    def _score(
        self, channel: int, reports: list[HostReport], requests: Requests, caches: CacheRun | None
    ) -> PolicySlot:
        state, world = self.policy_states[channel], self._faults.world
        if caches:
            requests, opening = caches.requests, caches.opening
        else:
            opening = Placement.of(
                np.concatenate([report.stored.site for report in reports]),
                np.concatenate([report.stored.item for report in reports]),
            )
        activity = caches.activity() if caches else None
        score = referee.score_slot(self._faults, requests, state.stored, opening, activity)
        timed = {}
        if times := self.plan.control:
            logs = [log for report in reports for log in report.control]
            timing = control.timing(times, logs, world.sites)
            timed, share = timing.sums, timing.seconds / times.slot_seconds
            if not caches:
                score = control.delayed(score, self._faults, requests, state.stored, opening, share)
        if self.on_events:
            home = world.homes()[requests.zone]
            self.on_events(SlotEvents(channel, state.requests, requests, home, score.replay))

        traffic = [counted for report in reports for counted in report.traffic]
        sums = score.sums | {
            "messages": sum(counted.messages for counted in traffic) + score.sums["lookups"],
            "message_bytes": sum(counted.message_bytes for counted in traffic),
            "message_hops": round(sum(counted.message_hops for counted in traffic), 6),
            "decide_seconds": sum(report.coordinator for report in reports)
            + max(report.slowest_agent for report in reports)
            + (max(caches.seconds.values(), default=0.0) if caches else 0.0),
        }
        sums |= timed
        notes = {name: value for report in reports for name, value in report.notes.items()}
        if refused := sum(counted.refused for counted in traffic):
            notes["refused_messages"] = refused + state.notes.get("refused_messages", 0)
        played = PolicySlot(self.slot, state.held, score.held, referee.measures(world, sums), notes)
        state.earned, state.stored, state.held = score.earned, score.replay.stored, score.held
        state.requests += round(sums["requests"])
        if self.slot >= self.plan.warmup:
            state.sums = {name: state.sums.get(name, 0) + sums[name] for name in sums}
        state.notes |= {k: max(v, state.notes.get(k, v)) for k, v in notes.items()}
        return played
