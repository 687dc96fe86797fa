"""One site's side of a slot's messages: what it has heard, and how it makes up for the rest."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.appraisal import Market, copies
from edgeflock.agents.policies.flock.ledger import Ledger, replaced
from edgeflock.agents.policies.flock.messages import Ask, Dated, Holdings, Move, Opening, checksum
from edgeflock.agents.policy import Site
from edgeflock.model.arrays import Bools, Ints, ints
from edgeflock.model.demand import Demand
from edgeflock.protocol.envelope import Envelope

# How many times running a neighbour is asked for what was missed.
_TRIES = 5

_NO_DEMAND = Demand.of()


class Rank(NamedTuple):
    """The order of claims: the earliest first, then the largest gain, then the earlier site."""

    round: int
    loss: float
    site: int


class Talk:
    """Opens the slot by sending `demand`. Silence is waited out for `patience` rounds at most."""

    def __init__(
        self, site: Site, market: Market, ledger: Ledger, demand: Demand, patience: int
    ) -> None:
        self.ledger = ledger
        self.demands = {site.number: demand}
        """By the site that it arrives at."""
        self.began = site.held
        """What this site held in the slot before."""
        self.before = ledger.held
        """The neighbours' copies in the slot before."""
        self.revised = True
        """Whether `demands` or `before` have changed. Whoever reads them clears it."""
        self.news = 1
        """The last round in which something was heard that may change what items are worth."""
        self.lag, ledger.lag = ledger.lag, 0
        """The most rounds that a message has been late, in this slot or the one before."""

        self._site, self._patience = site, patience
        self._neighbours, self._listens = market.neighbours, market.listeners(demand)
        self._checksum = checksum(site.held)
        # The round in which each neighbour last spoke of its holdings; -1 while it is silent.
        self._latest = dict.fromkeys(market.neighbours.tolist(), -1)
        self._moves: dict[int, Move] = {}
        self._unopened = set(self._latest) - ledger.gone
        self._unsure: set[int] = set()
        self._asked: dict[int, list[int]] = {}
        self._askers: dict[int, bool] = {}
        self._open(np.ones(len(self._neighbours), bool))

    @property
    def expecting(self) -> bool:
        """Whether a message is known to be missing."""
        return bool(self._unopened or self._unsure)

    @property
    def ready(self) -> bool:
        """Whether nothing is missing, or else the slot's opening has been waited for enough."""
        return not self.expecting or self._overdue

    @property
    def _overdue(self) -> bool:
        return self._site.round > min(self.lag + _TRIES * self._round_trip, self._patience)

    @property
    def _round_trip(self) -> int:
        return 2 * (1 + self.lag)

    def read(self, envelopes: list[Envelope]) -> None:
        """Takes in a round's envelopes, and asks for whatever is missing."""
        slot, due = self._site.slot, self._site.round - 1
        for sender, told in envelopes:
            if sender in self._latest and isinstance(told, Dated) and told.slot == slot:
                if due - told.round > self.ledger.lag:
                    self.ledger.lag = due - told.round
                    self.lag = max(self.lag, self.ledger.lag)
                self._read(sender, told)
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
        told = Move(site.slot, site.round, old, self._checksum, changed, claimed, gain)
        site.send(self._neighbours, told)

    def answer(self) -> None:
        """Answers the round's questions. It comes after any `move`, so that it is up to date."""
        site, askers = self._site, self._askers
        if askers:
            self._open(np.isin(self._neighbours, [asker for asker in askers if askers[asker]]))
            site.send(list(askers), Holdings(site.slot, site.round, self.began, site.held))
            askers.clear()

    def _read(self, sender: int, told: Dated) -> None:
        if self._latest[sender] < 0:
            self._latest[sender] = 0
            self.ledger.gone.discard(sender)
            self._unopened.add(sender)
        if isinstance(told, Ask):
            self._askers[sender] = told.opening or self._askers.get(sender, False)
            return
        if isinstance(told, Opening) and sender not in self.demands:
            self.demands[sender] = Demand(told.zone, told.item, told.count)
            self._unopened.discard(sender)
            self.revised, self.news = True, self._site.round
        if told.round < self._latest[sender]:
            return
        self._latest[sender] = told.round
        if isinstance(told, Move):
            self._moves[sender] = told
            if not self.ledger.agrees(sender, told.old_checksum):
                self._unsure.add(sender)
            elif len(told.changed):
                self.ledger.follow(sender, told)
                self.news = self._site.round
        elif isinstance(told, Holdings):
            self._replace(sender, told.before, told.held)
        elif isinstance(told, Opening) and not self.ledger.agrees(sender, told.checksum):
            self._unsure.add(sender)

    def _open(self, receivers: Bools) -> None:
        site, own = self._site, self.demands[self._site.number]
        for these, told in (
            (receivers & self._listens, own),
            (receivers & ~self._listens, _NO_DEMAND),
        ):
            if these.any():
                opening = Opening(
                    site.slot, site.round, self._checksum, told.zone, told.item, told.count
                )
                site.send(self._neighbours[these], opening)

    def _ask(self) -> None:
        site = self._site
        due: dict[bool, list[int]] = {True: [], False: []}
        for neighbour in sorted(self._unopened | self._unsure):
            asked = self._asked.setdefault(neighbour, [])
            silent = self._latest[neighbour] < 0
            if silent and self._overdue:
                self.ledger.gone.add(neighbour)
                self._unopened.discard(neighbour)
                self._replace(neighbour, ints(), ints())
            elif site.round < (asked[-1] + self._round_trip if asked else 1 + self.lag):
                continue
            elif len(asked) < _TRIES:
                asked.append(site.round)
                due[neighbour in self._unopened].append(neighbour)
            elif not silent:
                # The record stands as it is, and the next slot's checksum reopens the question.
                self._unopened.discard(neighbour)
                self._unsure.discard(neighbour)
        for opening, neighbours in due.items():
            if neighbours:
                site.send(neighbours, Ask(site.slot, site.round, opening))

    def _replace(self, neighbour: int, before: Ints, held: Ints) -> None:
        self.ledger.replace(neighbour, held)
        self._unsure.discard(neighbour)
        if neighbour not in self._unopened:
            self._asked.pop(neighbour, None)
        corrected = replaced(self.before, neighbour, before)
        self.revised |= not np.array_equal(corrected, self.before)
        self.before, self.news = corrected, self._site.round
