"""The coordinator's actor. Only a centralized policy needs one."""

from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.coordinator.policy import at_coordinator
from edgeflock.serve.control import Assignment, Status, Update
from edgeflock.serve.item_index import ItemIndex
from edgeflock.serve.node import NodeActor


class CoordinatorActor(NodeActor):
    """Runs the coordinator in each slot's rounds. It serves no requests and stores nothing."""

    async def open(self, assignment: Assignment) -> Status:
        await self._assign(assignment)
        self._coordinator: tuple[int, Coordinator] | None = None
        self._opened = True
        return Status()

    async def sync(self, update: Update) -> Status | None:
        """None from an actor that has restarted."""
        if not self._opened:
            return None
        self._index = self._index.updated(update.additions)
        return self._status()

    async def close(self) -> None:
        await self._stop_planning()

    async def _run_slot(self, slot: int, index: ItemIndex) -> None:
        plan = self._plan
        if self._coordinator is None or self._coordinator[0] != index.generation:
            central = at_coordinator(plan.policies.values())
            fresh = Coordinator(plan.world, central, False, plan.seed)
            self._coordinator = index.generation, fresh
        coordinator = self._coordinator[1]
        coordinator.open(slot, [0])
        await self._run_rounds(coordinator, slot, index)
        if failure := coordinator.close()[0].failure:
            self._failed(failure)
