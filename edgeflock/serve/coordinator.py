"""The coordinator's actor. Only a centralized policy needs one."""

from typing import Any

from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.serve.member import Clock, Member, News, Reply
from edgeflock.serve.register import Register


class CoordinatorActor(Member):
    async def open(self, plan: bytes, clock: Clock, number: int, members: list[Any]) -> Reply:
        if not self._opened:
            self._join(plan, clock, number, members)
            self._coordinator: tuple[int, Coordinator] | None = None
            self._opened = True
        return Reply()

    async def sync(self, news: News) -> Reply | None:
        """None from an actor that has restarted."""
        if not self._opened:
            return None
        self._register = self._register.updated(news.additions)
        return self._reply()

    async def close(self) -> None:
        if self._slots:
            self._slots.cancel()

    async def _play(self, slot: int, register: Register) -> None:
        plan = self._plan
        if self._coordinator is None or self._coordinator[0] != register.edition:
            central = [p for p in plan.policies.values() if isinstance(p, CentralPolicy)]
            fresh = Coordinator(plan.world, dict(enumerate(central)), False, plan.seed)
            self._coordinator = register.edition, fresh
        coordinator = self._coordinator[1]
        coordinator.open(slot, [0])
        await self._exchange(coordinator, slot, register)
        if failure := coordinator.close()[0].failure:
            self._failed(failure)
