"""The coordinator: a state machine that runs the centralized policies.

For each centralized policy, a slot is one exchange. The coordinator sends `Open` to every site and
collects their `Report`s, calling the silent ones again as `PATIENCE` allows. It joins the reports
into a `View`, in which a site that never answered has no capacity, and asks the policy for a
placement. Each site that answered and whose holdings are to change is then sent a `Place`. So the
policy knows only what messages brought, and a site that hears nothing keeps what it holds.

A per-request policy with a `CoordinatorSide` runs its own exchange instead.
"""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from functools import partial
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from edgeflock.agents.agent import TaskResult
from edgeflock.agents.policy import Exchange
from edgeflock.agents.task import PolicyTask, defined_at
from edgeflock.coordinator.delivery import Delivery
from edgeflock.coordinator.policy import CentralPolicy, CoordinatorSide, View
from edgeflock.model.arrays import Ints, numbers, random_stream
from edgeflock.model.demand import Demand
from edgeflock.model.guard import built_in, read_only
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Outcome
from edgeflock.model.world import World
from edgeflock.protocol.envelope import Inbox, Outgoing
from edgeflock.protocol.message import Message
from edgeflock.protocol.slot import Report
from edgeflock.protocol.state import attributes


class Coordinator:
    """Driven as an `Agent` is. Decentralized policies have no channel here."""

    def __init__(
        self,
        world: World,
        policies: Mapping[int, CentralPolicy | CoordinatorSide],
        observed: bool,
        seed: int = 0,
    ) -> None:
        self.world = world
        self.policies = {number: deepcopy(policy) for number, policy in policies.items()}
        self._deliveries = {
            number: Delivery.for_policy(policy)
            for number, policy in policies.items()
            if isinstance(policy, CentralPolicy)
        }
        self._observed = observed
        self._seed = seed
        self.open(0, ())

    def open(self, slot: int, channels: Iterable[int]) -> None:
        self._slot = slot
        self._outgoing: list[Outgoing] = []
        self._notes: dict[int, dict[str, float]] = {n: {} for n in channels if n in self.policies}
        self._tasks = {
            number: PolicyTask(partial(self._exchange, number)) for number in self._notes
        }

    @property
    def awake(self) -> bool:
        return any(task.awake for task in self._tasks.values())

    def tick(self, round: int, inbox: Inbox) -> list[Outgoing]:
        if round > 0:
            for number, task in self._tasks.items():
                task.step(inbox.get(number, []))
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def close(self) -> dict[int, TaskResult]:
        return {
            number: TaskResult(task.seconds, task.failure, notes=self._notes[number])
            for number, task in self._tasks.items()
        }

    def state(self) -> dict[int, Any]:
        return {
            number: [attributes(policy), self._deliveries.get(number)]
            for number, policy in self.policies.items()
        }

    def restore(self, state: dict[int, Any]) -> None:
        for number, policy in self.policies.items():
            saved, delivery = state[number]
            vars(policy).update(saved)
            if delivery:
                self._deliveries[number] = delivery

    def _exchange(self, channel: int) -> Exchange:
        policy = self.policies[channel]
        if isinstance(policy, CoordinatorSide):
            return policy.exchange(self.world, partial(self._send, channel))
        return self._place(channel, policy)

    def _send(self, channel: int, sites: Iterable[int] | Ints, message: Message) -> None:
        self._outgoing.append(Outgoing(channel, numbers(sites), message))

    def _place(self, channel: int, policy: CentralPolicy) -> Exchange:
        delivery, send = self._deliveries[channel], partial(self._send, channel)
        reports = yield from delivery.reports(self.world.sites, self._slot, send)
        if not reports:
            return
        sites = sorted(reports)
        # Popping frees each report's copy of the demand before the policy needs the memory.
        view = self._view({site: reports.pop(site) for site in sites})
        chosen = policy.place(view if built_in(policy) else read_only(view))
        try:
            placement = self._checked(chosen)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error}{defined_at(policy.place)}") from None
        for name, figure in view.notes.items():
            if not isinstance(figure, Real) or not isfinite(figure):
                raise TypeError(f"the note {name!r} must be a finite number")
            self._notes[channel][str(name)] = float(figure)
        changed = (s for s in sites if not np.array_equal(placement.at(s), view.held.at(s)))
        orders = {site: placement.at(site) for site in changed}
        yield from delivery.order(orders, self._slot, send)

    def _view(self, reports: dict[int, Report]) -> View:
        heard = np.isin(np.arange(self.world.sites), list(reports))
        return View(
            self.world.with_capacity(self.world.network.capacity * heard),
            Demand.total(report.demand for report in reports.values()),
            Placement.from_sites({site: report.held for site, report in reports.items()}),
            self._slot,
            self._observed,
            Outcome(*np.sum([report.earned for report in reports.values()], axis=0).tolist()),
            random_stream(self._seed, "coordinator", self._slot),
            silent=np.flatnonzero(~heard),
        )

    def _checked(self, chosen: Placement | Mapping[int, Iterable[int]]) -> Placement:
        if isinstance(chosen, Mapping):
            chosen = Placement.from_sites(chosen)
        if not isinstance(chosen, Placement):
            raise TypeError("place() must return a Placement, or a dict from sites to their items")
        for what, used, count in (
            ("sites", chosen.site, self.world.sites),
            ("items", chosen.item, len(self.world.items)),
        ):
            if ((used < 0) | (used >= count)).any():
                raise ValueError(f"{what} are numbered from 0 to {count - 1}")
        return Placement.of(chosen.site, chosen.item)
