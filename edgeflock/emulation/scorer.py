"""Scores each policy's slot from what the hosts reported, and keeps its totals over the run.

The referee scores the caches, against the clock if the world has one. To that come the costs of
deciding: messages, processor time and, where the plan has it, control time. A slot's sums are added
to the policy's totals once the warm-up is over.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from edgeflock.emulation import control, referee
from edgeflock.emulation.bill import transfers
from edgeflock.emulation.caches import CacheRun, forwarded
from edgeflock.emulation.clock.flow_records import idle_links
from edgeflock.emulation.clock.links import Links
from edgeflock.emulation.clock.timeline import SlotOnClock, SlotTimes, Timeline
from edgeflock.emulation.clock.totals import ClockTotals
from edgeflock.emulation.replay import CacheActivity, replay
from edgeflock.emulation.site_costs import site_costs
from edgeflock.model.arrays import Bools, Floats, ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import ActiveFaults, active_faults
from edgeflock.model.guard import built_in
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome, transfer_cost
from edgeflock.model.timing import Timing
from edgeflock.model.world import World
from edgeflock.runtime.host import HostReport
from edgeflock.runtime.plan import Plan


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
    timeline: Timeline | None = None
    clock_totals: ClockTotals | None = None
    """Over the slots after the warm-up. Only a world with a clock has these two."""
    costs: Floats | None = None
    """The last slot's `Costs` in a row for each site. No built-in policy reads them."""

    @classmethod
    def fresh(cls, world: World) -> "PolicyState":
        state = cls(np.zeros((world.sites, len(Outcome._fields))))
        if world.timing:
            links = 2 * (len(world.network.source) + world.sites)
            state.timeline = Timeline(idle_links(links))
            state.clock_totals = ClockTotals.zero(world.sites, links)
        return state

    def totals(self, world: World) -> dict[str, float]:
        """The measures of the run so far."""
        return _measures(world, self.sums, self.clock_totals)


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
    slot: int
    first_request: int
    world: World
    """As the slot's faults left it."""
    requests: Requests
    score: referee.SlotScore
    times: SlotTimes | None


class Scorer:
    """Scores the slots of a run of `slots` slots. Call `begin` before each one's `score`."""

    def __init__(self, plan: Plan, slots: int) -> None:
        self._plan = plan
        self._slots = slots
        self._told_costs = [not built_in(policy) for policy in plan.policies.values()]
        self._links: tuple[ActiveFaults, Links] | None = None
        self.on_events: Callable[[SlotEvents], None] | None = None

    def begin(self, slot: int, faults: ActiveFaults, requests: Requests, moved: Bools) -> None:
        """`moved` marks the requests that are handovers."""
        self._slot, self._faults, self._requests, self._moved = slot, faults, requests, moved

    def measure_names(self) -> list[str]:
        """The keys of every `PolicySlot.measures`."""
        world, nothing = self._plan.world, Placement.of()
        no_requests = Requests(ints(), ints(), ints(), ints())
        sums = referee.score_slot(active_faults(world), no_requests, nothing, nothing).sums
        sums |= dict.fromkeys(referee.COSTS_OF_DECIDING, 0)
        sums |= dict.fromkeys(control.MEASURES if self._plan.control else (), 0)
        sums["handovers"] = 0
        return list(replace(PolicyState.fresh(world), sums=sums).totals(world))

    def score(
        self, channel: int, state: PolicyState, reports: list[HostReport], caches: CacheRun | None
    ) -> PolicySlot:
        """Moves `state` past this slot. Raises `ImpossibleEvent` or `TooManyTransfers`."""
        world, requests = self._faults.world, caches.requests if caches else self._requests
        placed = caches.placed if caches else _placement(reports)
        decision = self._decision(channel, reports)
        times = clock_totals = None
        if world.timing and state.timeline:
            score, times = self._timed(world.timing, state, placed, caches, decision)
            first_slot = 0 if self._slot < self._plan.warmup else self._plan.warmup
            site = world.homes()[requests.zone]
            clock_totals = ClockTotals.of(times, site, score.earned, first_slot)
            control_seconds = times.control_seconds
        else:
            score, control_seconds = self._untimed(state, requests, placed, caches, decision)
        if self.on_events:
            self.on_events(
                SlotEvents(channel, self._slot, state.requests, world, requests, score, times)
            )

        sums = score.sums | _costs_of_deciding(reports, caches, score.sums["lookups"])
        if self._plan.control:
            sums |= decision.sums(control_seconds)
        sums["handovers"] = int(np.count_nonzero(self._moved))
        if self._told_costs[channel]:
            before = None if caches or times else state.stored
            state.costs = site_costs(world, requests, score, before)
        notes = {name: value for report in reports for name, value in report.notes.items()}
        if refused := sum(counted.refused for report in reports for counted in report.traffic):
            notes["refused_messages"] = refused + state.notes.get("refused_messages", 0)
        measures = _measures(world, sums, clock_totals)
        played = PolicySlot(self._slot, state.held, score.held, measures, notes)
        state.earned, state.stored, state.held = score.earned, score.replay.stored, score.held
        state.requests += round(sums["requests"])
        state.notes |= {k: max(v, state.notes.get(k, v)) for k, v in notes.items()}
        if self._slot >= self._plan.warmup:
            state.sums = {name: state.sums.get(name, 0) + sums[name] for name in sums}
            if state.clock_totals and clock_totals:
                state.clock_totals += clock_totals
        return played

    def _decision(self, channel: int, reports: list[HostReport]) -> control.Decision:
        plan = self._plan
        if not plan.control:
            return control.Decision.instant(plan.world.sites)
        logs = [log for report in reports for log in report.control]
        fetches_ahead = bool(plan.world.timing) and plan.fetches_ahead[channel]
        return control.decision(plan.control, logs, self._faults, fetches_ahead)

    def _untimed(
        self,
        state: PolicyState,
        requests: Requests,
        placed: Placement,
        caches: CacheRun | None,
        decision: control.Decision,
    ) -> tuple[referee.SlotScore, float]:
        """The score, and the seconds until the last site's placement took effect."""
        activity = caches.activity() if caches else None
        score = referee.score_slot(self._faults, requests, state.stored, placed, activity)
        waits = control.unlimited_starts(decision.rounds)[decision.last_change]
        if self._plan.control and not caches:
            share = waits / self._plan.control.slot_seconds
            score = control.delayed(score, self._faults, requests, state.stored, placed, share)
        return score, float(waits.max())

    def _timed(
        self,
        timing: Timing,
        state: PolicyState,
        placed: Placement,
        caches: CacheRun | None,
        decision: control.Decision,
    ) -> tuple[referee.SlotScore, SlotTimes]:
        assert state.timeline
        faults, requests, whole = self._faults, self._requests, self._plan.world
        if not self._links or self._links[0] is not faults:
            self._links = faults, Links.of(whole, faults, timing)
        now = SlotOnClock(
            self._slot,
            self._slot * timing.slot_seconds,
            (self._slot + 1) * timing.slot_seconds,
            self._slot == self._slots - 1,
            whole.network,
            faults,
            self._links[1],
            requests,
            state.requests,
            np.where(self._moved & self._plan.authenticate, timing.handshake_seconds, 0.0),
        )
        if self._slot == self._plan.warmup:
            state.timeline.usage["overloaded_at"] = np.inf
        activity = caches.activity() if caches else None
        played = replay(faults.world, requests, state.stored, placed, activity or CacheActivity())
        site = faults.world.homes()[requests.zone]
        if caches and activity and len(caches.routes):
            # A site that held the item forwards the request after all if its copy has expired.
            routes = np.where(played.served.source == site, caches.routes, activity.forward_to)
            activity = replace(activity, forward_to=routes)
        times = state.timeline.play(now, played, activity, decision)
        if activity and len(activity.forward_to):
            routes = forwarded(activity.forward_to, site, times.replay.served.source)
            activity = replace(activity, forward_to=routes)
        cost = None
        if not activity:
            # The papers' price of the new placement, and what the clock adds to the fills' price.
            with_clock, without = (
                transfers(faults.world, requests, each)[1].price(faults.world)
                for each in (times.replay, played)
            )
            cost = transfer_cost(faults.world, state.stored, placed) + (with_clock - without)
        return referee.score_replay(faults, requests, times.replay, activity, cost), times


def _placement(reports: list[HostReport]) -> Placement:
    return Placement.of(
        np.concatenate([report.stored.site for report in reports]),
        np.concatenate([report.stored.item for report in reports]),
    )


def _costs_of_deciding(
    reports: list[HostReport], caches: CacheRun | None, lookups: float
) -> dict[str, float]:
    traffic = [counted for report in reports for counted in report.traffic]
    return {
        "messages": sum(counted.messages for counted in traffic) + lookups,
        "message_bytes": sum(counted.message_bytes for counted in traffic),
        "message_hops": round(sum(counted.message_hops for counted in traffic), 6),
        "decide_seconds": sum(report.coordinator for report in reports)
        + max(report.slowest_agent for report in reports)
        + (max(caches.seconds.values(), default=0.0) if caches else 0.0),
    }


def _measures(world: World, sums: dict[str, float], clock: ClockTotals | None) -> dict[str, float]:
    if not (clock and world.timing):
        return referee.measures(world, sums)
    sums = sums | {"response_seconds": clock.response_seconds}
    return referee.measures(world, sums) | clock.measures(world.timing.expiry_only)
