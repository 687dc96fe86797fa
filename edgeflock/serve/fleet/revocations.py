"""The keys that the operator has revoked, passed from site to site.

The operator signs the whole list each time that it grows. A site keeps the lists that no other of
its lists includes, which as a rule is one, and streams their digests. A peer that sees a digest
which it does not know fetches that list. Only the operator's signature counts, so any site may pass
a list on, and a list is never trimmed as the logs of purges are.
"""

import asyncio
import hashlib
import logging
from contextlib import suppress
from pathlib import Path

from edgeflock.crypto.credentials import read_revocations
from edgeflock.crypto.encoding import Rejected
from edgeflock.crypto.keyfile import write_private
from edgeflock.model.errors import InputError
from edgeflock.serve.fleet.links import Fleet, Peer
from edgeflock.serve.fleet.wire import AskRevocations, RevocationList, Revoked

_FETCH_SECONDS = 30.0
_log = logging.getLogger(__name__)


class Revocations:
    """Keeps `Fleet.revoked` up to date, and the lists in `folder`."""

    def __init__(self, fleet: Fleet, folder: Path) -> None:
        self._fleet, self._folder = fleet, folder
        self._lists: dict[bytes, tuple[bytes, frozenset[bytes]]] = {}
        self._seen: set[bytes] = set()
        self._fetching: dict[Peer, asyncio.Task[None]] = {}
        fleet.greetings.append(lambda: [self._digests()])
        fleet.on(Revoked, self._note)
        fleet.answer(AskRevocations, self._give)

    @property
    def behind(self) -> bool:
        return any(not task.done() for task in self._fetching.values())

    def load(self) -> None:
        for file in sorted(self._folder.glob("revoked-*")):
            try:
                self._enter(file.read_bytes())
            except (OSError, Rejected) as error:
                _log.warning("%s is left out: %s. Peers will pass on their lists.", file, error)

    async def add(self, signed: bytes) -> None:
        """Takes a list. Raises `Rejected` unless the operator signed it."""
        before = set(self._lists)
        if (digest := self._enter(signed)) is None:
            return
        self._fleet.broadcast(self._digests())
        if self._fleet.wallet.credential.public in self._fleet.revoked:
            _log.error("this site's key has been revoked, and its peers shut it out")
        try:
            await asyncio.to_thread(write_private, self._file(digest), signed)
            for included in before - self._lists.keys():
                with suppress(OSError):
                    self._file(included).unlink()
        except InputError as error:
            _log.error("the revoked keys will not outlast a restart: %s", error)

    def _enter(self, signed: bytes) -> bytes | None:
        """The list's digest, if it revokes a key that was not revoked before."""
        if (digest := hashlib.sha256(signed).digest()[:16]) in self._seen:
            return None
        keys = read_revocations(signed, self._fleet.wallet.operator)
        self._seen.add(digest)
        if keys <= self._fleet.revoked:
            return None
        self._lists = {d: kept for d, kept in self._lists.items() if not kept[1] <= keys}
        self._lists[digest] = signed, keys
        self._fleet.revoked.update(keys)
        return digest

    def _file(self, digest: bytes) -> Path:
        return self._folder / f"revoked-{digest.hex()}"

    def _digests(self) -> Revoked:
        return Revoked(digests=list(self._lists)[-64:])

    def _note(self, peer: Peer, news: Revoked) -> None:
        self._fetching = {p: task for p, task in self._fetching.items() if not task.done()}
        if earlier := self._fetching.pop(peer, None):
            earlier.cancel()
        if not self._seen.issuperset(news.digests):
            self._fetching[peer] = self._fleet.tasks.start(self._fetch(peer, news.digests))

    async def _fetch(self, peer: Peer, digests: list[bytes]) -> None:
        for digest in digests:
            question = AskRevocations(digest=digest)
            while digest not in self._seen and not peer.gone.is_set():
                if answer := await self._fleet.ask(peer, question, RevocationList, _FETCH_SECONDS):
                    with suppress(Rejected):
                        await self.add(answer.signed)
                    break
                await asyncio.sleep(1)

    async def _give(self, _: str, asked: AskRevocations) -> RevocationList:
        return RevocationList(signed=self._lists.get(asked.digest, (b"",))[0])
