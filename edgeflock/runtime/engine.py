"""What an engine does: it runs hosts, and carries their batches to each other."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from edgeflock.model.arrays import Ints
from edgeflock.runtime.host import Host, SlotStart
from edgeflock.runtime.plan import Plan

Argument = TypeVar("Argument")
Answer = TypeVar("Answer")


class RoundResult(NamedTuple):
    sent_to: list[int]
    """The hosts that a batch is on its way to."""
    wake: int | None
    """The next round in which the host has work, apart from those batches."""


class HostLost(Exception):
    """A host died or stopped answering. `Engine.load` replaces it."""


class Engine(ABC):
    owner: Ints
    """The host of each site, and last the coordinator's. Hosts are numbered from 0."""
    can_lose_hosts = False

    @abstractmethod
    def load(self, plan: Plan) -> None:
        """Sets every host to the beginning of `plan`, starting any that is not running."""

    @abstractmethod
    def step(
        self, round: int, senders: Mapping[int, list[int]], slot_starts: Mapping[int, SlotStart]
    ) -> dict[int, RoundResult]:
        """Runs `round` on each host in `senders`, once it has the last step's batch from those."""

    @abstractmethod
    def call(
        self, method: Callable[[Host, Argument], Answer], arguments: Mapping[int, Argument]
    ) -> dict[int, Answer]:
        """Calls `method`, such as `Host.close`, on each host in `arguments`."""

    @abstractmethod
    def describe(self) -> dict[str, object]:
        """Its name, and where the sites ran, for a run's summary."""

    def stop(self) -> None:  # noqa: B027
        """Ends whatever the engine started."""
