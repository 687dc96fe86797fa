"""The slot loop: it hands out requests and time, and passes what happened to the referee."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

import numpy as np

from edgeflock.agents.policy import RequestPolicy
from edgeflock.emulation import referee
from edgeflock.model.arrays import Floats, starts
from edgeflock.model.demand import Demand, Requests, Workload
from edgeflock.model.faults import active_faults
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome, Replay, serve
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.host import Arrivals, Part, SlotStart
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.rounds import MAX_ROUNDS

# States travel this many nodes at a time, so that a checkpoint is never whole in memory.
_CHUNK = 64


@dataclass
class PolicyState:
    """Where one policy stands between two slots."""

    earned: Floats
    stored: Placement = field(default_factory=Placement.of)
    """What the caches hold, also at sites that are down."""
    held: Placement = field(default_factory=Placement.of)
    """What served the last slot."""
    sums: dict[str, float] = field(default_factory=dict)
    notes: dict[str, float] = field(default_factory=dict)
    failure: tuple[int, str] | None = None
    """The slot in which the policy dropped out of the run, and why."""


@dataclass(frozen=True)
class PolicySlot:
    """One policy's slot."""

    slot: int
    before: Placement
    held: Placement
    measures: dict[str, float]
    notes: dict[str, float]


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
        """Plays the next slot. A policy that fails has no turn in it, or in any later one."""
        self._faults = self._faults.at(self.slot, self.plan.faults, self.plan.world)
        requests, arrivals = self._arrivals()
        observed = self.plan.forecaster is None
        channels = [
            channel for channel, standing in enumerate(self.policy_states) if not standing.failure
        ]
        self._decide(
            {
                host: SlotStart(
                    self.slot,
                    {channel: self.policy_states[channel].earned[sites] for channel in channels},
                    arrivals[host] if observed else None,
                )
                for host, sites in enumerate(self._sites)
            }
        )
        parts = self.engine.call("close", dict.fromkeys(arrivals) if observed else arrivals)
        labels, policies = list(self.plan.policies), list(self.plan.policies.values())
        replayed = {channel for channel in channels if isinstance(policies[channel], RequestPolicy)}
        demand = None
        if len(replayed) < len(channels):
            demand = Demand.of(requests.zone, requests.item, requests.count)
        turns = {}
        for channel in channels:
            its = [parts[host][channel] for host in arrivals]
            if not self._dropped(channel, its):
                asked = requests if channel in replayed or demand is None else demand
                turns[labels[channel]] = self._score(self.policy_states[channel], its, asked)
        self.slot += 1
        return turns

    def measure_names(self) -> list[str]:
        """The keys of every `PolicySlot.measures`."""
        world, nothing = self.plan.world, Placement.of()
        idle = referee.judge_placement(world, serve(world, Demand.of(), nothing), nothing, nothing)
        return [*referee.measures(world, idle.sums), *referee.COSTS_OF_DECIDING]

    def _fresh(self) -> PolicyState:
        return PolicyState(np.zeros((self.plan.world.sites, len(Outcome._fields))))

    def _arrivals(self) -> tuple[Requests, dict[int, Arrivals]]:
        """The slot's requests site after site, in the hosts' order, and each host's share."""
        requests = self.workload.requests(self.slot)
        count = self.plan.world.sites
        # Requests that no site covers have home -1, and so go last.
        rank = np.full(count + 1, count)
        rank[np.concatenate(self._sites)] = np.arange(count)
        place = rank[self._faults.world.homes()][requests.zone]
        self.load = np.bincount(place, requests.count, count + 1)[rank[:-1]]
        # NumPy sorts 16-bit keys by radix, in linear time.
        requests = requests.take(np.argsort(place.astype(np.min_scalar_type(count)), kind="stable"))
        start, first = starts(place, count + 1), 0
        arrivals = {}
        for host, sites in enumerate(self._sites):
            its = start[first : first + len(sites) + 1]
            arrivals[host] = Arrivals(its - its[0], requests.take(slice(its[0], its[-1])))
            first += len(sites)
        return requests, arrivals

    def _decide(self, slot_starts: dict[int, SlotStart]) -> None:
        """Runs rounds until no host has envelopes or work, skipping the hosts that have none."""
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

    def _dropped(self, channel: int, parts: list[Part]) -> bool:
        failures = {address: why for part in parts for address, why in part.failures.items()}
        if failures:
            self.policy_states[channel].failure = self.slot, failures[min(failures)]
        return bool(failures)

    def _score(
        self, standing: PolicyState, parts: list[Part], asked: Requests | Demand
    ) -> PolicySlot:
        world = self._faults.world
        stored = Placement.of(
            np.concatenate([part.stored.site for part in parts]),
            np.concatenate([part.stored.item for part in parts]),
        )
        held = stored.where(~self._faults.down[stored.site])
        if isinstance(asked, Demand):
            service = serve(world, asked, held)
            verdict = referee.judge_placement(world, service, standing.stored, held)
        else:
            replay = _joined([part.replay for part in parts if part.replay], len(asked))
            # In the order of the sites, sums do not depend on how the sites were packed.
            if len(parts) > 1:
                order = np.argsort(world.homes()[asked.zone] % (world.sites + 1), kind="stable")
                asked, replay = asked.take(order), Replay(*(column[order] for column in replay))
            verdict = referee.judge_replay(world, asked, replay, standing.stored, held)

        traffic = [counted for part in parts for counted in part.traffic]
        sums = verdict.sums | {
            "messages": sum(counted.messages for counted in traffic),
            "message_bytes": sum(counted.message_bytes for counted in traffic),
            "message_hops": round(sum(counted.message_hops for counted in traffic), 6),
            "decide_seconds": sum(part.coordinator for part in parts)
            + max(part.slowest_agent for part in parts),
        }
        notes = {name: value for part in parts for name, value in part.notes.items()}
        if refused := sum(counted.refused for counted in traffic):
            notes["refused_messages"] = refused + standing.notes.get("refused_messages", 0)
        turn = PolicySlot(self.slot, standing.held, held, referee.measures(world, sums), notes)
        standing.earned, standing.stored, standing.held = verdict.earned, stored, held
        standing.sums = {name: standing.sums.get(name, 0) + sums[name] for name in sums}
        standing.notes |= {k: max(v, standing.notes.get(k, v)) for k, v in notes.items()}
        return turn


def _joined(replays: list[Replay], rows: int) -> Replay:
    """The hosts' events in one, followed by a miss for each row that arrived at no site."""
    missing = rows - sum(len(replay.local) for replay in replays)
    if not missing and len(replays) == 1:
        return replays[0]
    nowhere = Replay(*(np.full(missing, value) for value in (0, -1, 0)))
    return Replay(*map(np.concatenate, zip(*replays, nowhere, strict=True)))
