"""Sends and receives one site's `flock` messages in a slot, and recovers from lost ones."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock.messages import (
    Ask,
    Holdings,
    Move,
    Opening,
    Timestamped,
    checksum,
)
from edgeflock.agents.policies.flock.neighbour_holdings import NeighbourHoldings, replaced
from edgeflock.agents.policies.item_values import copies
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.agents.policy import Site
from edgeflock.model.arrays import Bools, Ints, ints
from edgeflock.model.demand import Demand
from edgeflock.protocol.envelope import Envelope

# How many times running a neighbour is asked for what was missed, while no asking has ever helped.
_TRIES = 5

_NO_DEMAND = Demand.of()


class Rank(NamedTuple):
    """The order of claims: the earliest first, then the largest gain, then the earlier site."""

    round: int
    loss: float
    site: int


class Messenger:
    """Keeps a site's view of its neighbours' demand, holdings and claims up to date.

    It opens the slot by sending `demand`, and waits `timeout` rounds at most for silent sites.
    """

    def __init__(
        self,
        site: Site,
        area: ServiceArea,
        holdings: NeighbourHoldings,
        demand: Demand,
        timeout: int,
    ) -> None:
        self.holdings = holdings
        self.demands = {site.number: demand}
        """By the site that it arrives at."""
        self.began = site.held
        """What this site held in the slot before."""
        self.before = holdings.held
        """The neighbours' copies in the slot before."""
        self.revised = True
        """Whether `demands` or `before` have changed. Whoever reads them clears it."""
        self.changed_in = 1
        """The last round in which something was heard that may change what items are worth."""
        self.lag, holdings.lag = holdings.lag, 0
        """The most rounds that a message has been late, in this slot or the one before."""

        self._site, self._timeout = site, timeout
        self._neighbours, self._interested = area.neighbours, area.interested(demand)
        self._checksum = checksum(site.held)
        # The round in which each neighbour last spoke of its holdings; -1 while it is silent.
        self._latest = dict.fromkeys(area.neighbours.tolist(), -1)
        self._moves: dict[int, Move] = {}
        self._unopened = set(self._latest) - holdings.unreachable
        self._out_of_sync: set[int] = set()
        self._asked: dict[int, list[int]] = {}
        self._askers: dict[int, bool] = {}
        self._open(np.ones(len(self._neighbours), bool))

    @property
    def expecting(self) -> bool:
        """Whether a message is known to be missing."""
        return bool(self._unopened or self._out_of_sync)

    @property
    def ready(self) -> bool:
        """Whether nothing is missing, or else the slot's opening has been waited for enough."""
        return not self.expecting or self._overdue

    @property
    def _overdue(self) -> bool:
        return self._site.round > min(self.lag + self._tries * self._round_trip, self._timeout)

    @property
    def _tries(self) -> int:
        """Where messages get lost it asks until the timeout, as its twin's coordinator does."""
        return self._timeout if self.holdings.lossy else _TRIES

    @property
    def _round_trip(self) -> int:
        return 2 * (1 + self.lag)

    def read(self, envelopes: list[Envelope]) -> None:
        """Takes in a round's envelopes, and asks for whatever is missing."""
        slot, due = self._site.slot, self._site.round - 1
        for sender, message in envelopes:
            if sender in self._latest and isinstance(message, Timestamped) and message.slot == slot:
                if due - message.round > self.holdings.lag:
                    self.holdings.lag = due - message.round
                    self.lag = max(self.lag, self.holdings.lag)
                self._read(sender, message)
        if self.expecting:
            self._ask()

    def claims_before(self, rank: Rank) -> Ints:
        """The copies that the neighbours may be adding or dropping, by claims ahead of `rank`."""
        # A claim is settled when it has had time to arrive, and word of that takes as long again.
        oldest = self._site.round + 1 - self._round_trip
        ahead = {
            sender: move.claimed
            for sender, move in self._moves.items()
            if move.round >= oldest and (move.round, -move.gain, sender) < rank
        }
        return copies(list(ahead), list(ahead.values())) if ahead else ints()

    def move(self, changed: Ints, claimed: Ints, gain: float) -> None:
        """Tells the neighbours what has just changed here, and what may change next."""
        site, old = self._site, self._checksum
        self._checksum = checksum(site.held)
        message = Move(site.slot, site.round, old, self._checksum, changed, claimed, gain)
        site.send(self._neighbours, message)

    def answer(self) -> None:
        """Answers the round's questions. It comes after any `move`, so that it is up to date."""
        site, askers = self._site, self._askers
        if askers:
            self._open(np.isin(self._neighbours, [asker for asker in askers if askers[asker]]))
            site.send(list(askers), Holdings(site.slot, site.round, self.began, site.held))
            askers.clear()

    def _read(self, sender: int, message: Timestamped) -> None:
        if self._latest[sender] < 0:
            self._latest[sender] = 0
            self.holdings.unreachable.discard(sender)
            self._unopened.add(sender)
        if isinstance(message, Ask):
            self._askers[sender] = message.opening or self._askers.get(sender, False)
            return
        if isinstance(message, Opening) and sender not in self.demands:
            self.demands[sender] = Demand(message.zone, message.item, message.count)
            self._unopened.discard(sender)
            self.holdings.lossy |= bool(self._asked.get(sender))
            self.revised, self.changed_in = True, self._site.round
        if message.round < self._latest[sender]:
            return
        self._latest[sender] = message.round
        if isinstance(message, Move):
            self._moves[sender] = message
            if not self.holdings.agrees(sender, message.old_checksum):
                self._out_of_sync.add(sender)
            elif len(message.changed):
                self.holdings.follow(sender, message)
                self.changed_in = self._site.round
        elif isinstance(message, Holdings):
            self._replace(sender, message.before, message.held)
        elif isinstance(message, Opening) and not self.holdings.agrees(sender, message.checksum):
            self._out_of_sync.add(sender)

    def _open(self, receivers: Bools) -> None:
        site, own = self._site, self.demands[self._site.number]
        for these, message in (
            (receivers & self._interested, own),
            (receivers & ~self._interested, _NO_DEMAND),
        ):
            if np.count_nonzero(these):
                opening = Opening(
                    site.slot, site.round, self._checksum, message.zone, message.item, message.count
                )
                site.send(self._neighbours[these], opening)

    def _ask(self) -> None:
        site = self._site
        due: dict[bool, list[int]] = {True: [], False: []}
        for neighbour in sorted(self._unopened | self._out_of_sync):
            asked = self._asked.setdefault(neighbour, [])
            silent = self._latest[neighbour] < 0
            if silent and self._overdue:
                self.holdings.unreachable.add(neighbour)
                self._unopened.discard(neighbour)
                self._replace(neighbour, ints(), ints())
            elif site.round < (asked[-1] + self._round_trip if asked else 1 + self.lag):
                continue
            elif len(asked) < self._tries:
                asked.append(site.round)
                due[neighbour in self._unopened].append(neighbour)
            elif not silent:
                # The record stands as it is, and the next slot's checksum reopens the question.
                self._unopened.discard(neighbour)
                self._out_of_sync.discard(neighbour)
        for opening, neighbours in due.items():
            if neighbours:
                site.send(neighbours, Ask(site.slot, site.round, opening))

    def _replace(self, neighbour: int, before: Ints, held: Ints) -> None:
        self.holdings.replace(neighbour, held)
        self._out_of_sync.discard(neighbour)
        if neighbour not in self._unopened:
            self._asked.pop(neighbour, None)
        corrected = replaced(self.before, neighbour, before)
        self.revised |= not np.array_equal(corrected, self.before)
        self.before, self.changed_in = corrected, self._site.round
