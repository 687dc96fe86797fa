"""The edge agent: a state machine with no I/O and no clock of its own.

A host drives the agent through a slot: `open`, one `tick` a round, and `close`. In round 0 the
forecaster sends one message to its partners. In round 1 the agent turns what came back into the
slot's demand, and starts one task for each policy. Every later round hands each task the envelopes
of its own channel, and returns what it sent. `close` writes the slot's requests to the log, which
is the only place that a forecast reads them from, so no forecast sees its own slot.

The policies share the log and the forecast, and each has its own cache. An error in a policy fails
that policy alone; one in the forecaster fails all those that read the demand.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from edgeflock.agents.cache import Cache, Holdings
from edgeflock.agents.forecast.base import Forecaster, shared_by
from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.caches.keep_misses import MissCache
from edgeflock.agents.policy import Exchange, RequestPolicy, Site, SitePolicy, close_site
from edgeflock.agents.task import GuardedTimer, PolicyTask, checked_exchange
from edgeflock.crypto.handshake import HandshakeServer, Rejected
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.guard import built_in, read_only
from edgeflock.model.scoring.service import Costs, Outcome
from edgeflock.model.timing import Fetches
from edgeflock.protocol.envelope import FORECAST_CHANNEL, Inbox, Outgoing
from edgeflock.protocol.state import attributes


@dataclass
class TaskResult:
    """What one policy did at one node in one slot."""

    seconds: float
    failure: str | None
    notes: dict[str, float] = field(default_factory=dict)


class Agent:
    """One site: a request log, a forecaster, and a cache for each policy under comparison.

    A slot is `open`, then `tick` once a round while there are envelopes or it is `awake`, then
    `close`. Round 0 is the forecasters' exchange, and policies begin in round 1. Requests are
    handed to `receive` before round 0 when there is no forecaster, and else after the last round.
    """

    _keys: Sequence[bytes]

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        policies: Sequence[SitePolicy],
        forecaster: Forecaster | None,
        log: RequestLog,
        seed: int = 0,
        handshakes: HandshakeServer | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.handshakes = handshakes
        """Without one, a request's token is taken for its user's key."""
        self.log = deepcopy(log)
        self.forecaster = deepcopy(forecaster)
        self.policies = [deepcopy(policy) for policy in policies]
        self.caches = [
            Cache(neighbourhood.name, neighbourhood.capacity, neighbourhood.items.size)
            for _ in policies
        ]
        self.miss_caches: dict[int, MissCache] = {}
        """By channel, for the slot policies that keep misses."""
        self._seed = seed
        # Where only per-request caches run, nothing would ever read the log.
        self._uses_demand = any(policy.uses_demand for policy in policies)
        self._clear()

    def open(
        self,
        slot: int,
        earned: Mapping[int, Outcome],
        fetched: Mapping[int, Fetches] | None = None,
        costs: Mapping[int, Costs] | None = None,
    ) -> None:
        """Begins a slot for the channels in `earned`, which has each one's last outcome.

        `fetched` has their last slot's transfers, of which each policy sees this site's.
        Only an emulation has their `costs`.
        """
        self._clear()
        self._slot = slot
        self._earned = earned
        self._fetched = fetched or {}
        self._costs = costs or {}

    def receive(self, tokens: Sequence[bytes], requests: Requests, now: float) -> None:
        """Takes the slot's requests, whose `user` indexes `tokens`. Without a session, none."""
        if self.handshakes is None:
            self._keys, self._requests = tokens, requests
            return
        number: dict[bytes, int] = {}
        user = np.full(len(tokens), -1)
        for position, token in enumerate(tokens):
            with suppress(Rejected):
                user[position] = number.setdefault(self.handshakes.holder(token, now), len(number))
        named = replace(requests, user=user[requests.user])
        self._keys, self._requests = list(number), named.take(named.user >= 0)

    @property
    def awake(self) -> bool:
        """Whether it needs the next round even if no message comes."""
        return not self._begun or any(task.awake for task in self._tasks.values())

    def tick(self, round: int, inbox: Inbox) -> list[Outgoing]:
        """One round: envelopes in, messages out."""
        if round == 0:
            return self._forecasting.run(self._share) or []
        if not self._begun:
            self._begin(self._forecasting.run(lambda: self._demand(inbox)) or Demand.of())
        outgoing = []
        for number, task in self._tasks.items():
            site = self._sites[number]
            site.round = round - 1
            task.step(inbox.get(number, []))
            outgoing += [Outgoing(number, *sent) for sent in site.outbox]
            site.outbox.clear()
        return outgoing

    def close(self) -> dict[int, TaskResult]:
        """Ends the slot. Each channel's cache now holds what served it."""
        accounts = {number: self._close_task(number) for number in self._tasks}
        if self._uses_demand:
            self.log.record(self._slot, self._keys, self._requests)
        self._clear()
        return accounts

    def held(self, channel: int) -> Ints:
        return self.caches[channel].items

    def request_cache(self, channel: int) -> RequestPolicy:
        """What takes a channel's requests: its policy, or a slot policy's cache of misses."""
        policy = self.policies[channel]
        if isinstance(policy, RequestPolicy):
            return policy
        if channel not in self.miss_caches:
            self.miss_caches[channel] = MissCache(self.neighbourhood.capacity)
        return self.miss_caches[channel]

    def state(self) -> dict[str, Any]:
        """All that lasts from one slot to the next. Sessions do not: users sign in again."""
        return {
            "held": [cache.items for cache in self.caches],
            "miss_caches": self.miss_caches,
            "attributes": [attributes(part) for part in self._parts()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for cache, items in zip(self.caches, state["held"], strict=True):
            cache.hold(items)
        self.miss_caches = state.get("miss_caches", {})
        for part, saved in zip(self._parts(), state["attributes"], strict=True):
            vars(part).update(saved)

    def _parts(self) -> list[object]:
        return [self.log, *self.policies, *([self.forecaster] if self.forecaster else [])]

    def _clear(self) -> None:
        self._keys = ()
        self._requests = Requests(ints(), ints(), ints(), ints())
        self._forecasting = GuardedTimer()
        self._sites: dict[int, Site] = {}
        self._tasks: dict[int, PolicyTask] = {}
        self._begun = False

    def _share(self) -> list[Outgoing]:
        if self.forecaster is None or not self._uses_demand:
            return []
        shared = shared_by(self.forecaster, self.log, self.neighbourhood)
        return [Outgoing(FORECAST_CHANNEL, *shared)] if shared else []

    def _demand(self, inbox: Inbox) -> Demand:
        if not self._uses_demand:
            return Demand.of()
        if self.forecaster is None:
            return Demand.of(self._requests.zone, self._requests.item, self._requests.count)
        pooled = dict(inbox.get(FORECAST_CHANNEL, []))
        demand = self.forecaster.predict(
            self.log, pooled, self.neighbourhood.shown_to(self.forecaster)
        )
        self.neighbourhood.check(demand)
        return demand

    def _begin(self, demand: Demand) -> None:
        self._begun = True
        observed = self.forecaster is None
        for number, earned in self._earned.items():
            policy = self.policies[number]
            cache: Holdings = self.caches[number]
            if isinstance(policy, RequestPolicy):
                cache = policy.site_holdings() or cache
            around = self.neighbourhood.shown_to(policy)
            shown = demand if policy.uses_demand else None
            shown = shown if built_in(policy) else read_only(shown)
            fetched = self._fetched.get(number)
            site = Site(around, cache, self._slot, shown, earned, observed, self._seed, fetched)
            if number in self._costs:
                site.costs = self._costs[number]
            self._sites[number] = site
            self._tasks[number] = PolicyTask(partial(_decide, policy, site))

    def _close_task(self, number: int) -> TaskResult:
        task, policy = self._tasks[number], self.policies[number]
        task.end()
        close_site(self._sites[number])
        if not policy.uses_demand:
            return TaskResult(task.seconds, task.failure)
        forecasting = self._forecasting
        failure = forecasting.failure and f"its forecaster raised {forecasting.failure}"
        return TaskResult(task.seconds + forecasting.seconds, failure or task.failure)


def _decide(policy: SitePolicy, site: Site) -> Exchange | None:
    if isinstance(policy, RequestPolicy):
        policy.start(site.neighbourhood)
        return checked_exchange(policy.slot_exchange(site), policy.decide)
    return checked_exchange(policy.decide(site), policy.decide)
