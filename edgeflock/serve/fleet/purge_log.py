"""Purges that reach every site, whoever is down and whatever the clocks say.

The site that takes a purge numbers it in a log of its own, and signs it. Every site keeps a copy of
every log, and streams how far it has got in each. A site that sees a peer ahead of it fetches the
difference from that peer, so a purge travels on when its author is gone. Each run of a site writes
a new log, so no number is used twice even if a state folder is restored from a backup.

Applying a purge drops all that it covers, however lately that was fetched, and no two machines'
times are compared. A site takes no copy from a peer that has yet to apply a purge which covers it.
A site that is further behind than the logs reach back drops everything.
"""

import asyncio
import logging
import secrets
import sqlite3
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, Self

from edgeflock.crypto.credentials import Credential, Wallet
from edgeflock.crypto.encoding import Rejected, pack, unpack
from edgeflock.crypto.keys import verify
from edgeflock.serve.fleet.links import ANSWER_SECONDS, Fleet, Peer
from edgeflock.serve.fleet.streams import Batcher
from edgeflock.serve.fleet.wire import Applied, AskPurges, Dropped, NewPurge, Purges
from edgeflock.serve.proxy.disk.database import SiteDatabase
from edgeflock.serve.proxy.disk.purges import EVERYTHING, MAX_TARGETS, Purge
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.http.response import HttpError

MAX_KEPT = 100_000
"""The latest purges that are kept for sites that are down. Each write to the origin makes one."""
CONFIRM_SECONDS = 2 * ANSWER_SECONDS
"""How long a purge's author waits for each peer to have it on disk."""
USER_SECONDS = 1.0
"""And how long if it is for a user's write to the origin."""
_RECENT = 1000
_IN_AN_ANSWER = 100
_MAX_BYTES = 1 << 18
_log = logging.getLogger(__name__)


class Entry(NamedTuple):
    """One purge, with its place in its author's log."""

    log: str
    number: int
    purge: Purge
    signed: bytes

    @classmethod
    def sign(cls, wallet: Wallet, log: str, number: int, purge: Purge) -> Self:
        statement = pack("purge", log, number, purge.encode())
        parts = statement, wallet.credential.encode(), wallet.key.sign(statement)
        return cls(log, number, purge, pack("signed-purge", *parts))

    @classmethod
    def read(cls, signed: bytes, operator: bytes) -> Self:
        """Raises `Rejected` unless a site of `operator` signed it, for a log of its own."""
        statement, credential, signature = unpack(
            signed, "signed-purge", bytes, bytes, bytes, limit=_MAX_BYTES
        )
        log, number, purge = unpack(statement, "purge", str, int, bytes, limit=_MAX_BYTES)
        author = Credential.decode(credential)
        # A purge still counts when its author's credential has run out.
        author.check(operator, now=float("-inf"))
        if author.role != "site" or log.rpartition("/")[0] != author.name or number >> 62:
            raise Rejected("the purge is not from the site whose log it names")
        verify(author.public, signature, statement, "the author's")
        return cls(log, number, Purge.decode(purge), signed)


class PurgeReport(NamedTuple):
    """What a purge has done by the time that it is acknowledged."""

    dropped: dict[str, int]
    """The items that it dropped at each site that has it on disk."""
    pending: list[str]
    """The sites that did not confirm it. They apply it when they next reach any that did."""


class PurgeLog:
    """A site's copy of all the logs. It applies each purge to the store once."""

    def __init__(self, fleet: Fleet, store: Store, database: SiteDatabase) -> None:
        self.last: dict[str, int] = {}
        """The number of the last purge that has been applied, of each log."""
        self._fleet, self._store, self._db = fleet, store, database
        self._own_log = f"{fleet.name}/{secrets.token_hex(6)}"
        self._recent: OrderedDict[tuple[str, int], tuple[Entry, int]] = OrderedDict()
        """With the items that each dropped here."""
        self._applying = asyncio.Lock()
        self._in_progress: list[Purge] = []
        """These may have dropped their items already, and are not yet counted in `last`."""
        self._since_trimmed = _RECENT
        self._peer_news = asyncio.Event()
        self._unannounced: dict[str, int] = {}
        self._batcher = Batcher(self._announce, lambda: 0.05)
        fleet.greetings.append(lambda: [Applied(last=self.last)])
        fleet.on(Applied, self._note_progress)
        fleet.answer(AskPurges, self._after)
        fleet.answer(NewPurge, self._confirm)

    async def load(self) -> None:
        operator = self._fleet.wallet.operator
        self._db.write("DELETE FROM purge_log WHERE operator != ?", [(operator,)])
        query = "SELECT rowid, log, max(number), signed FROM purge_log GROUP BY log"
        while True:
            rows = await self._db.read(query)
            self.last = {log: n for _, log, n, signed in rows if self._intact(log, n, signed)}
            if not (damaged := [(row[0],) for row in rows if row[1] not in self.last]):
                break
            try:
                await asyncio.wrap_future(
                    self._db.write("DELETE FROM purge_log WHERE rowid = ?", damaged)
                )
            except sqlite3.Error:
                break
        # Formats 1 and 2 kept a time for each path, which a site that was down may still lack.
        old = await self._db.read("SELECT path, time FROM purges ORDER BY time")
        with suppress(sqlite3.Error):
            for first in range(0, len(old), MAX_TARGETS):
                paths, times = zip(*old[first : first + MAX_TARGETS], strict=True)
                await self._write(Purge("url", paths, times))
            self._db.write("DELETE FROM purges", [()])
        self._fleet.tasks.start(self._keep_up())

    async def purge(self, purge: Purge, user_waits: bool = False) -> PurgeReport:
        """Applies it here and at every peer that answers. It fails if this site's disk does.

        If a user waits, slow peers are not waited for. They fetch the purge as they are able.
        """
        fleet = self._fleet
        try:
            # Half a purge must not be left behind by a user who hangs up.
            entry, here = await asyncio.shield(fleet.tasks.start(self._write(purge)))
        except sqlite3.Error as error:
            raise HttpError(507, f"the purge may not outlast a restart: {error}") from None
        question = NewPurge(signed=entry.signed)
        peers = [p for p in fleet.peers.values() if (p.answering if user_waits else p.alive)]
        seconds = USER_SECONDS if user_waits else CONFIRM_SECONDS
        answers = await asyncio.gather(*(fleet.ask(p, question, Dropped, seconds) for p in peers))
        for peer, told in zip(peers, answers, strict=True):
            if user_waits and not told:
                peer.back_off()
        dropped = {fleet.name: here}
        dropped |= {
            peer.name: told.items for peer, told in zip(peers, answers, strict=True) if told
        }
        pending = {*fleet.missing(), *fleet.lately_gone(), *fleet.peers} - dropped.keys()
        return PurgeReport(dict(sorted(dropped.items())), sorted(pending))

    @property
    def caught_up(self) -> bool:
        """Whether it has applied all that its peers have, and has a peer if it should have any."""
        alone = not self._fleet.peers and bool(self._fleet.missing())
        return self._fleet.all_tried and not alone and not self.behind

    @property
    def behind(self) -> bool:
        """Whether a peer has purges that this site lacks, or has yet to say."""
        peers = self._fleet.peers.values()
        return any(peer.applied is None or self._lacks(peer.applied) for peer in peers)

    def unknown_to(self, peer: Peer) -> list[Purge]:
        """The purges that this site has applied or begun, and the peer is not known to have."""
        theirs = peer.applied or {}
        if theirs == self.last:
            return self._in_progress
        places = [
            (log, number)
            for log, last in self.last.items()
            for number in range(max(theirs.get(log, 0), last - _RECENT - 1) + 1, last + 1)
        ]
        if all(place in self._recent for place in places):
            return [*self._in_progress, *(self._recent[place][0].purge for place in places)]
        return [EVERYTHING]

    def _intact(self, log: str, number: int, signed: bytes) -> bool:
        """Whether a row is as it was written. A site that never gets it drops everything."""
        with suppress(Rejected, TypeError):
            if Entry.read(signed, self._fleet.wallet.operator)[:2] == (log, number):
                return True
        _log.warning("%s: a purge is damaged, and is left out.", self._db.path)
        return False

    def _lacks(self, theirs: Mapping[str, int]) -> bool:
        return any(number > self.last.get(log, 0) for log, number in theirs.items())

    async def _write(self, purge: Purge) -> tuple[Entry, int]:
        async with self._applying:
            number = self.last.get(self._own_log, 0) + 1
            entry = Entry.sign(self._fleet.wallet, self._own_log, number, purge)
            await self._apply([entry])
            return entry, self._recent[entry.log, number][1]

    async def _apply(self, entries: list[Entry]) -> None:
        """Hold `_applying`. Items go before the log is written, so a crash loses no purge."""
        last, applied = dict(self.last), []
        for entry in entries:
            if (missed := entry.number - last.get(entry.log, 0) - 1) < 0:
                continue
            if missed and self._store.entries:
                _log.warning("%d purges are too old to be had, so all items are dropped", missed)
            purge = EVERYTHING if missed else entry.purge
            self._in_progress = [*self._in_progress, purge]
            dropped = await self._store.purge(purge)
            last[entry.log] = entry.number
            applied.append((entry, dropped))
        operator = self._fleet.wallet.operator
        rows = [(entry.log, entry.number, operator, entry.signed) for entry, _ in applied]
        try:
            if rows:
                await self._db.write_durably("REPLACE INTO purge_log VALUES (?, ?, ?, ?)", rows)
        finally:
            # Even if the disk is full, peers are to have it.
            self.last, self._in_progress = last, []
            for entry, dropped in applied:
                self._recent[entry.log, entry.number] = entry, dropped
                self._unannounced[entry.log] = entry.number
            self._batcher.soon()
            self._trim(len(applied))

    def _trim(self, added: int) -> None:
        while len(self._recent) > _RECENT:
            self._recent.popitem(last=False)
        self._since_trimmed += added
        if self._since_trimmed >= min(_RECENT, MAX_KEPT):
            self._since_trimmed = 0
            # Each log keeps its last entry, which shows a site that is far behind what it missed.
            self._db.write(
                "DELETE FROM purge_log WHERE rowid <= (SELECT max(rowid) FROM purge_log) - ? AND "
                "(log, number) NOT IN (SELECT log, max(number) FROM purge_log GROUP BY log)",
                [(MAX_KEPT,)],
            )

    def _announce(self) -> None:
        news, self._unannounced = self._unannounced, {}
        if news:
            self._fleet.broadcast(Applied(last=news))

    def _note_progress(self, peer: Peer, news: Applied) -> None:
        peer.applied = (peer.applied or {}) | news.last
        if self._lacks(news.last):
            self._peer_news.set()

    async def _keep_up(self) -> None:
        while True:
            await self._peer_news.wait()
            self._peer_news.clear()
            for peer in list(self._fleet.peers.values()):
                while peer.alive and self._lacks(peer.applied or {}) and await self._fetch(peer):
                    pass
            if self.behind and not self._peer_news.is_set():
                await asyncio.sleep(0.5)
                self._peer_news.set()

    async def _fetch(self, peer: Peer) -> bool:
        """Applies the peer's next purges. False if that brought this site no further."""
        before = self.last
        if answer := await self._fleet.ask(peer, AskPurges(last=before), Purges):
            operator = self._fleet.wallet.operator
            try:
                entries = [Entry.read(each, operator) for each in answer.signed[:_IN_AN_ANSWER]]
                async with self._applying:
                    await self._apply(entries)
            except Rejected:
                self._fleet.ignored["forged"] += 1
            except sqlite3.Error:
                pass  # The database has reported it.
        return self.last != before

    async def _after(self, _: str, asked: AskPurges) -> Purges:
        signed: list[bytes] = []
        for log, last in self.last.items():
            first, room = asked.last.get(log, 0) + 1, _IN_AN_ANSWER - len(signed)
            if not (numbers := range(first, min(last + 1, first + room))):
                continue
            if all((log, number) in self._recent for number in numbers):
                signed += [self._recent[log, number][0].signed for number in numbers]
                continue
            query = "SELECT number, signed FROM purge_log WHERE log = ? AND number >= ?"
            rows = await self._db.read(f"{query} ORDER BY number LIMIT ?", log, first, room)
            signed += [each for number, each in rows if self._intact(log, number, each)]
        return Purges(signed=signed)

    async def _confirm(self, author: str, news: NewPurge) -> Dropped:
        try:
            entry = Entry.read(news.signed, self._fleet.wallet.operator)
        except Rejected as error:
            self._fleet.ignored["forged"] += 1
            raise HttpError(403, error) from None
        peer = self._fleet.peers.get(author)
        while entry.number > self.last.get(entry.log, 0) + 1:
            if not (peer and await self._fetch(peer)):
                raise HttpError(409, "this site has yet to catch up with earlier purges")
        try:
            async with self._applying:
                await self._apply([entry])
        except sqlite3.Error as error:
            raise HttpError(507, error) from None
        return Dropped(items=self._recent.get((entry.log, entry.number), (entry, 0))[1])
