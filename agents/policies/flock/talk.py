"""One site's side of a slot's messages: what it has heard, and how it makes up for the rest."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.appraisal import Market, copies
from edgeflock.agents.policies.flock.ledger import Ledger, replaced
from edgeflock.agents.policies.flock.messages import Ask, Dated, Holdings, Move, Opening, checksum
from edgeflock.agents.policy import Site
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.demand import Demand
from edgeflock.protocol.post import Letter

# How many times running a neighbour is asked for what was missed.
_TRIES = 3


class Rank(NamedTuple):
    """The order of claims, in which the least goes first."""

    round: int
    loss: float
    site: int


class Talk:
    """Opens the slot by sending `demand`. Waits up to `patience` rounds for silent neighbours."""

    def __init__(
        self, site: Site, market: Market, ledger: Ledger, demand: Demand, patience: int
    ) -> None:
        self._site, self._ledger, self._patience = site, ledger, patience
        self._neighbours = market.neighbours
        self._listens = market.listeners(demand)
        self._began = site.held
        self._checksum = checksum(site.held)
        self._latest = dict.fromkeys(market.neighbours.tolist(), -1)
        """The round in which each neighbour sent the last message that was read."""
        self._unopened = set(self._latest) - ledger.gone
        self._unsure: set[int] = set()
        self._asked: dict[int, list[int]] = {}
        self._claims: dict[int, Move] = {}
        self.demands = {site.number: demand}
        """By the site that it arrives at."""
        self.before = ledger.held
        """The neighbours' copies in the slot before."""
        self.lag = 0
        """How late the latest message of this slot has been."""
        self.news = 1
        """The last round in which something was heard that may change what items are worth."""
        self.revised = True
        """Whether `demands` or `before` have changed. The reader clears it."""
        self._open(np.ones(len(self._neighbours), bool))

    @property
    def expecting(self) -> bool:
        """Whether a neighbour has yet to answer."""
        return bool(self._unopened or self._unsure)

    @property
    def ready(self) -> bool:
        """Whether the slot's opening is complete, or has been waited for long enough."""
        return not self.expecting or self._site.round > self._patience

    def read(self, letters: list[Letter]) -> None:
        """Takes in a round's letters, answers questions, and asks for whatever is missing."""
        now, ledger = self._site.round, self._ledger
        movers: list[int] = []
        changes: list[Ints] = []
        whole: dict[int, Holdings] = {}
        asks: dict[int, bool] = {}
        for sender, told in letters:
            latest = self._latest.get(sender)
            if latest is None or not isinstance(told, Dated) or told.slot != self._site.slot:
                continue
            self.lag = max(self.lag, now - 1 - told.round)
            if latest < 0:
                ledger.gone.discard(sender)
                self._unopened.add(sender)
            if isinstance(told, Ask):
                asks[sender] = told.opening or asks.get(sender, False)
                self._latest[sender] = max(latest, 0)
                continue
            if isinstance(told, Opening) and sender not in self.demands:
                self.demands[sender] = Demand(told.zone, told.item, told.count)
                self._unopened.discard(sender)
                self.revised, self.news = True, now
            if told.round < latest:
                continue
            self._latest[sender] = told.round
            known = ledger.checksums.get(sender, 0)
            if isinstance(told, Holdings):
                whole[sender] = told
            elif isinstance(told, Opening) and told.checksum != known:
                self._unsure.add(sender)
            elif isinstance(told, Move):
                self._claims[sender] = told
                if told.old_checksum != known or sender in whole:
                    self._unsure.add(sender)
                elif len(told.changed):
                    movers.append(sender)
                    changes.append(told.changed)
                    ledger.checksums[sender] = told.checksum
        if movers:
            ledger.change(movers, changes)
            self.news = now
        for sender, told in whole.items():
            self._replace(sender, told.before, told.held)
        if asks:
            self._answer(asks)
        if self.expecting:
            self._ask()

    def claims_before(self, rank: Rank) -> Ints:
        """The copies that the neighbours may be adding or dropping, by claims ahead of `rank`."""
        # A claim is settled a round after it arrives, and word of that takes as long again.
        oldest = self._site.round - 1 - 2 * self.lag
        ahead = {
            sender: move.claimed
            for sender, move in self._claims.items()
            if move.round >= oldest and (move.round, -move.gain, sender) < rank
        }
        return copies(list(ahead), list(ahead.values())) if ahead else ints()

    def move(self, changed: Ints, claimed: Ints, gain: float) -> None:
        """Tells the neighbours what has just changed here, and what may change next."""
        site, old = self._site, self._checksum
        self._checksum = checksum(site.held)
        told = Move(site.slot, site.round, old, self._checksum, changed, claimed, gain)
        site.send(self._neighbours, told)

    def _open(self, receivers: np.ndarray) -> None:
        site, own = self._site, self.demands[self._site.number]
        nothing: tuple[Ints, Ints, Floats] = ints(), ints(), floats()
        for told, demand in (
            (receivers & self._listens, (own.zone, own.item, own.count)),
            (receivers & ~self._listens, nothing),
        ):
            if told.any():
                opening = Opening(site.slot, site.round, self._checksum, *demand)
                site.send(self._neighbours[told], opening)

    def _answer(self, asks: dict[int, bool]) -> None:
        site = self._site
        self._open(np.isin(self._neighbours, [sender for sender in asks if asks[sender]]))
        site.send(list(asks), Holdings(site.slot, site.round, self._began, site.held))

    def _ask(self) -> None:
        site = self._site
        due: dict[bool, list[int]] = {True: [], False: []}
        for neighbour in sorted(self._unopened | self._unsure):
            asked = self._asked.setdefault(neighbour, [])
            silent = self._latest[neighbour] < 0
            if silent and site.round > self._patience:
                self._ledger.gone.add(neighbour)
                self._replace(neighbour, ints(), ints())
                self._unopened.discard(neighbour)
            elif asked and site.round < asked[-1] + 2 * (1 + self.lag):
                continue
            elif len(asked) < _TRIES:
                asked.append(site.round)
                due[neighbour in self._unopened].append(neighbour)
            elif not silent:
                self._unopened.discard(neighbour)
                self._unsure.discard(neighbour)
        for opening, neighbours in due.items():
            if neighbours:
                site.send(neighbours, Ask(site.slot, site.round, opening))

    def _replace(self, neighbour: int, before: Ints, held: Ints) -> None:
        self._ledger.replace(neighbour, held)
        self._unsure.discard(neighbour)
        if neighbour not in self._unopened:
            self._asked.pop(neighbour, None)
        corrected = replaced(self.before, neighbour, before)
        self.revised |= not np.array_equal(corrected, self.before)
        self.before, self.news = corrected, self._site.round
