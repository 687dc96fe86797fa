"""The edge agent: a state machine with no I/O and no clock of its own."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from edgeflock.agents.cache import Cache
from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.lane import Lane, Meter
from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policy import RequestPolicy, Site, SitePolicy
from edgeflock.crypto.handshake import Gate, Rejected
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.guard import built_in, read_only
from edgeflock.model.scoring.service import Outcome, Replay
from edgeflock.protocol.post import POOL, Inbox, Outgoing
from edgeflock.protocol.slot import Totals
from edgeflock.protocol.state import attributes


@dataclass
class Account:
    """What one policy did at one node in one slot."""

    seconds: float
    failure: str | None
    replay: Replay | None = None
    notes: dict[str, float] = field(default_factory=dict)


class Agent:
    """One site: a request log, a forecaster, and a cache for each policy under comparison.

    A slot is `open`, then `tick` once a round while there are letters or it is `awake`, then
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
        gate: Gate | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.gate = gate
        """Without one, a request's token is taken for its user's key."""
        self.log = deepcopy(log)
        self.forecaster = deepcopy(forecaster)
        self.policies = [deepcopy(policy) for policy in policies]
        self.caches = [
            Cache(neighbourhood.name, neighbourhood.capacity, neighbourhood.items.size)
            for _ in policies
        ]
        self._seed = seed
        # Where only per-request caches run, nothing would ever read the log.
        self._uses_demand = any(policy.uses_demand for policy in policies)
        self._clear()

    def open(self, slot: int, earned: Mapping[int, Outcome]) -> None:
        """Begins a slot for the lanes in `earned`, which says how each fared in the last."""
        self._clear()
        self._slot = slot
        self._earned = earned

    def receive(self, tokens: Sequence[bytes], requests: Requests, now: float) -> None:
        """Takes the slot's requests, whose `user` indexes `tokens`. Without a session, none."""
        if self.gate is None:
            self._keys, self._requests = tokens, requests
            return
        number: dict[bytes, int] = {}
        user = np.full(len(tokens), -1)
        for position, token in enumerate(tokens):
            with suppress(Rejected):
                user[position] = number.setdefault(self.gate.holder(token, now), len(number))
        named = replace(requests, user=user[requests.user])
        self._keys, self._requests = list(number), named.take(named.user >= 0)

    @property
    def awake(self) -> bool:
        """Whether it needs the next round even if no letter comes."""
        return not self._begun or any(lane.awake for lane in self._lanes.values())

    def tick(self, round: int, inbox: Inbox) -> list[Outgoing]:
        """One round: letters in, messages out."""
        if round == 0:
            return self._forecasting.run(self._share) or []
        if not self._begun:
            self._begin(self._forecasting.run(lambda: self._demand(inbox)) or Demand.of())
        outgoing = []
        for number, lane in self._lanes.items():
            site = self._sites[number]
            site.round = round - 1
            lane.step(inbox.get(number, []))
            outgoing += [Outgoing(number, *sent) for sent in site.outbox]
            site.outbox.clear()
        return outgoing

    def close(self) -> dict[int, Account]:
        """Ends the slot. Each lane's cache now holds what served it."""
        accounts = {number: self._close_lane(number) for number in self._lanes}
        if self._uses_demand:
            self.log.record(self._slot, self._keys, self._requests)
        self._clear()
        return accounts

    def held(self, lane: int) -> Ints:
        return self.caches[lane].items

    def state(self) -> dict[str, Any]:
        """All that lasts from one slot to the next. Sessions do not: users sign in again."""
        return {
            "held": [cache.items for cache in self.caches],
            "attributes": [attributes(part) for part in self._parts()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for cache, items in zip(self.caches, state["held"], strict=True):
            cache.hold(items)
        for part, saved in zip(self._parts(), state["attributes"], strict=True):
            vars(part).update(saved)

    def _parts(self) -> list[object]:
        return [self.log, *self.policies, *([self.forecaster] if self.forecaster else [])]

    def _clear(self) -> None:
        self._keys = ()
        self._requests = Requests(ints(), ints(), ints(), ints())
        self._forecasting = Meter()
        self._sites: dict[int, Site] = {}
        self._lanes: dict[int, Lane] = {}
        self._begun = False

    def _share(self) -> list[Outgoing]:
        totals = self.forecaster.share(self.log) if self.forecaster and self._uses_demand else None
        if self.forecaster is None or totals is None:
            return []
        return [Outgoing(POOL, ints(self.forecaster.partners(self.neighbourhood)), totals)]

    def _demand(self, inbox: Inbox) -> Demand:
        if not self._uses_demand:
            return Demand.of()
        if self.forecaster is None:
            return Demand.of(self._requests.zone, self._requests.item, self._requests.count)
        pooled = {sender: m for sender, m in inbox.get(POOL, []) if isinstance(m, Totals)}
        demand = self.forecaster.predict(
            self.log, pooled, self.neighbourhood.shown_to(self.forecaster)
        )
        self.neighbourhood.check(demand)
        return demand

    def _begin(self, demand: Demand) -> None:
        self._begun = True
        observed = self.forecaster is None
        for number, earned in self._earned.items():
            policy, cache = self.policies[number], self.caches[number]
            around = self.neighbourhood.shown_to(policy)
            shown = demand if built_in(policy) else read_only(demand)
            site = Site(around, cache, self._slot, shown, earned, observed, self._seed)
            self._sites[number] = site
            self._lanes[number] = Lane(partial(policy.decide, site))

    def _close_lane(self, number: int) -> Account:
        lane, policy, requests = self._lanes[number], self.policies[number], self._requests
        lane.end()
        replay = None
        if isinstance(policy, RequestPolicy):
            site = self._sites[number]
            replay = lane.run(
                lambda: policy.serve(site, requests.zone, requests.item, requests.count)
            )
        if not policy.uses_demand:
            return Account(lane.seconds, lane.failure, replay)
        forecasting = self._forecasting
        failure = forecasting.failure and f"its forecaster raised {forecasting.failure}"
        return Account(lane.seconds + forecasting.seconds, failure or lane.failure, replay)
