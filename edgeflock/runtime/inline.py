"""The engine that carries the encoded messages within one process."""

from collections.abc import Callable, Mapping

import numpy as np

from edgeflock.runtime.engine import Answer, Argument, Engine, RoundResult
from edgeflock.runtime.host import Host, SlotStart
from edgeflock.runtime.plan import Plan


class InlineEngine(Engine):
    def load(self, plan: Plan) -> None:
        self.owner = np.zeros(plan.world.sites + 1, np.int64)
        self.host = Host(plan, self.owner, 0)

    def step(
        self, round: int, senders: Mapping[int, list[int]], slot_starts: Mapping[int, SlotStart]
    ) -> dict[int, RoundResult]:
        if slot_starts:
            self.host.open(slot_starts[0])
        batches, wake = self.host.rounds.step(round)
        for batch in batches.values():
            self.host.rounds.router.deliver(batch)
        return {0: RoundResult(list(batches), wake)}

    def call(
        self, method: Callable[[Host, Argument], Answer], arguments: Mapping[int, Argument]
    ) -> dict[int, Answer]:
        return {0: method(self.host, arguments[0])}

    def describe(self) -> dict[str, object]:
        return {"name": "inline"}
