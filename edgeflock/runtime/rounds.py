"""Takes agents, or the coordinator, through a slot's rounds in the emulation.

`Rounds.step` plays one round. `SlotLoop._decide` in emulation/slots.py says when each is due in the
emulation, and serve/fleet/rounds.py plays the same rounds at a live site.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Protocol

from edgeflock.agents.task import describe
from edgeflock.protocol.envelope import Inbox, Outgoing
from edgeflock.runtime.router import MessageRouter

MAX_ROUNDS = 256


class Node(Protocol):
    """An agent or the coordinator, with a slot open."""

    @property
    def awake(self) -> bool: ...

    def tick(self, round: int, inbox: Inbox) -> list[Outgoing]: ...


class Rounds:
    """One slot's rounds for the `nodes` of one process, which are given by address.

    The caller carries the batches that `step` returns to the other processes, and hands theirs to
    `deliver` before the next step.
    """

    def __init__(self, nodes: Mapping[int, Node], router: MessageRouter) -> None:
        self.router = router
        self.failures: defaultdict[int, dict[int, str]] = defaultdict(dict)
        """Why a message could not be sent, by channel and then by sender."""
        self._nodes = nodes
        self._awake = set(nodes)

    def deliver(self, batches: Iterable[bytes]) -> None:
        for batch in batches:
            self.router.deliver(batch)

    def step(self, round: int) -> tuple[dict[int, bytes], int | None]:
        """Runs a round. Returns the batches to carry, and the next round that has work here."""
        inboxes = self.router.inboxes(round)
        active, self._awake = self._awake | (inboxes.keys() & self._nodes.keys()), set()
        for address in sorted(active):
            node = self._nodes[address]
            for outgoing in node.tick(round, inboxes.pop(address, {})):
                try:
                    self.router.send(address, outgoing, round)
                except Exception as error:
                    failure = f"it cannot send a message: {describe(error)}"
                    self.failures[outgoing.channel].setdefault(address, failure)
            if node.awake:
                self._awake.add(address)
        return self.router.batches(), round + 1 if self._awake else self.router.next_due
