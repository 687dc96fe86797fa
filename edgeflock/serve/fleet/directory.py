"""Who holds what, so that a miss asks one peer or none.

A site streams the hash of each key that it stores, drops or begins to download, with the seconds
for which its copy stays fresh. A new stream begins with all of them. What a site knows of a peer is
thus some milliseconds old, and a wrong entry costs one round trip.

Sites that miss the same large item at the same moment cannot learn of each other in time. So each
of them, on seeing the item's size, asks one site that the item's hash picks. That site names
whoever asked first, and the others join that one's transfer.
"""

import time
from collections import OrderedDict
from collections.abc import Iterator

from edgeflock.model.network import name_hash
from edgeflock.serve.fleet.links import ANSWER_SECONDS, Fleet, Peer
from edgeflock.serve.fleet.streams import Batcher
from edgeflock.serve.fleet.wire import Claim, Claimant, Holdings
from edgeflock.serve.proxy.disk.store import Store

MAX_ENTRIES = 1_000_000
"""For all peers together, at about 100 bytes each. Past its share, a peer's fills go unnoted."""
SECONDS_A_PEER = 0.003
"""At a busy site news waits this long for each peer: 45 ms among 16 sites.

Each batch is written to every peer, so what the writes cost is the same in a fleet of any size.
"""
LEAST_SECONDS = 0.012
"""And this long in a small fleet. Sooner costs each miss more; later, peers fetch more twice."""
CLAIM_SECONDS = 5.0
"""How long a claim stands. By then the claimant's download is in every directory."""
_MAX_CLAIMS = 4096
_IN_A_FRAME = 2000


class Directory:
    """Tells peers what this site holds, and knows what they hold."""

    def __init__(self, fleet: Fleet, store: Store) -> None:
        self._fleet, self._store = fleet, store
        self._arriving: dict[str, float] = {}
        self._changed: set[str] = set()
        self._claims: OrderedDict[int, tuple[str, float]] = OrderedDict()
        self._batcher = Batcher(self._send_changes, self._interval)
        store.on_change = self._note_change
        fleet.greetings.append(lambda: self._frames([*store.paths(), *self._arriving]))
        fleet.on(Holdings, self._take)
        fleet.answer(Claim, self._settle)

    def holders(self, key: str) -> list[Peer]:
        """The answering peers that have said that they hold a fresh copy, or are getting one."""
        hashed, now = name_hash(key), time.time()
        peers = self._fleet.peers.values()
        found = [peer for peer in peers if peer.holdings.get(hashed, 0) > now]
        sources = self._fleet.sources() if found else {}
        return [peer for peer in found if peer.name in sources]

    def arriving(self, key: str, fresh_until: float | None) -> None:
        """A download that peers may join has begun, or with None has ended."""
        if fresh_until is None:
            self._arriving.pop(key, None)
        else:
            self._arriving[key] = fresh_until
        self._note_change(key)

    async def claim(self, item: str) -> Peer | None:
        """The peer that began to take this item from the origin first. None if it is this site."""
        fleet, question = self._fleet, Claim(item=item)
        sites = fleet.sources()
        # Rendezvous hashing: sites that see nearly the same peers nearly always pick the same one.
        picked = max([fleet.name, *sites], key=lambda name: name_hash(f"{name} {item}"))
        if picked == fleet.name:
            return sites.get((await self._settle(fleet.name, question)).site)
        answer = await fleet.ask(sites[picked], question, Claimant, ANSWER_SECONDS)
        return sites.get(answer.site) if answer else None

    async def _settle(self, asker: str, claim: Claim) -> Claimant:
        now, claims = time.monotonic(), self._claims
        while claims and (len(claims) > _MAX_CLAIMS or next(iter(claims.values()))[1] < now):
            claims.popitem(last=False)
        first, _ = claims.setdefault(name_hash(claim.item), (asker, now + CLAIM_SECONDS))
        return Claimant(site=first)

    def _interval(self) -> float:
        return max(len(self._fleet.peers) * SECONDS_A_PEER, LEAST_SECONDS)

    def _note_change(self, key: str) -> None:
        self._changed.add(key)
        self._batcher.soon()

    def _send_changes(self) -> None:
        changed, self._changed = self._changed, set()
        if self._fleet.is_heard:
            for frame in self._frames(list(changed)):
                self._fleet.broadcast(frame)

    def _frames(self, keys: list[str]) -> Iterator[Holdings]:
        """Each frame is made as it is sent, so it is never older than one sent before it."""
        for first in range(0, len(keys), _IN_A_FRAME):
            now, fresh = time.time(), []
            for key in keys[first : first + _IN_A_FRAME]:
                until = max(self._store.fresh_until(key), self._arriving.get(key, 0))
                fresh.append((name_hash(key), max(until - now, 0.0)))
            yield Holdings(fresh=fresh)

    def _take(self, peer: Peer, news: Holdings) -> None:
        now, held = time.time(), peer.holdings
        share = MAX_ENTRIES // max(len(self._fleet.peers), 1)
        for hashed, seconds in news.fresh:
            if seconds <= 0:
                held.pop(hashed, None)
            elif len(held) < share or hashed in held:
                held[hashed] = now + seconds
