"""What the per-request caches share: look-up, routing and admission, around any eviction rule.

`EvictingCache` decides which store sees which request, and a store decides what to evict. Usually
there is one store, which sees all of the site's requests. Under `route=hash` the main store sees
only requests for the items that this site owns, from anywhere, and a front store, if there is one,
sees its own users' other requests. Under `no_copy`, sites tell near peers what they hold as a slot
begins, and a request for something that only a peer holds is kept from the store, so no copy is
made.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.numbering import places
from edgeflock.agents.policies.caches.admission import ADMISSIONS, Admission
from edgeflock.agents.policies.caches.routing import ring_of
from edgeflock.agents.policies.caches.store import Algorithm, CompiledStore
from edgeflock.agents.policy import Exchange, RequestPolicy, Site, Wait
from edgeflock.agents.task import checked_exchange
from edgeflock.model.arrays import Bools, Ints, ints
from edgeflock.model.errors import suggest
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.model.network import Network
from edgeflock.model.routes import routes_of
from edgeflock.protocol.message import Message

_ROUTES = ("direct", "hash", "shield")


class Contents(Message):
    """Site to near peers, under `no_copy`: what it holds as `slot` begins."""

    slot: int
    items: Ints


@dataclass(eq=False)
class EvictingCache(RequestPolicy):
    """A cache that takes in what it misses and evicts to make room. A subclass says what to evict.

    It has a main store, and under `route=hash` perhaps a front store for its own users.
    """

    transient: ClassVar[tuple[str, ...]] = ("_network",)

    cooperate: bool = False
    """Whether a miss goes to the nearest site within the latency limit that holds the item."""
    _: KW_ONLY
    route: Literal["direct", "hash", "shield"] = "direct"
    """How a miss reaches the origin: directly, through the item's owner, or through one site."""
    front: float = 0.0
    """Under `route=hash`, the share of each site that is kept for its own users."""
    shield: str = ""
    """Under `route=shield`, that site's name. By default it is the most central one."""
    admit: Admission = "all"
    """Which missed items are taken in."""
    no_copy: float = 0.0
    """Keep no copy of what a peer within this latency held as the slot began. It cooperates."""

    # A user's subclass need not call `__init__`, so the state begins in the class.
    _main = None  # type: Any
    _front = None  # type: Any
    _at_peers = _in_front = ints()

    def __post_init__(self) -> None:
        self.check_options()

    def check_options(self) -> None:
        for name, known in (("route", _ROUTES), ("admit", ADMISSIONS)):
            if (given := getattr(self, name)) not in known:
                raise ValueError(f"{name} cannot be {given!r}. {suggest(str(given), known)}")
        if not 0 <= self.front < 1:
            raise ValueError("front is a share of the capacity. Give 0 or more, and less than 1.")
        if self.front and self.route != "hash":
            raise ValueError("front needs route=hash. Add that, or drop front.")
        if self.shield and self.route != "shield":
            raise ValueError("shield needs route=shield. Add that, or drop shield.")
        if not self.no_copy >= 0:
            raise ValueError("no_copy is a latency. Give 0 or more.")
        self.cooperate = self.cooperate or self.no_copy > 0

    def check_network(self, network: Network) -> None:
        if self.shield and self.shield not in network.names:
            raise ValueError(
                f"there is no site {self.shield!r}. {suggest(self.shield, network.names)}"
            )

    @property
    def routes(self) -> bool:
        return self.route != "direct" or type(self).via is not EvictingCache.via

    def start(self, neighbourhood: Neighbourhood) -> None:
        self._network = neighbourhood.network
        if self._main is None:
            front = self.front * neighbourhood.capacity
            self._front = self._new_store(front) if self.front else None
            self._main = self._new_store(neighbourhood.capacity - front)
        if self._front:
            self._in_front = self._front.held()

    def slot_exchange(self, site: Site) -> Exchange | None:
        own = checked_exchange(self.decide(site), self.decide)
        return _beside(self._exchange_contents(site), own) if self.no_copy else own

    def via(self, name_hash: Ints, reachable: Bools) -> Ints | None:
        if self.route == "hash":
            return ring_of(self._network).owners(name_hash, reachable)
        if self.route == "direct":
            return None
        network = self._network
        shield = network.names.index(self.shield) if self.shield else routes_of(network).centre
        return np.full(len(name_hash), shield if reachable[shield] else -1)

    def serve(self, requests: RequestBatch) -> Changes:
        if self.route != "hash":
            return self._serve_unless(self._main, requests)
        if self._front is None:
            return Changes.of()
        return self._serve_unless(self._front, requests, self._main.holds)

    def serve_forwarded(self, requests: RequestBatch) -> Changes:
        if self._front is None:
            return self._serve(self._main, requests)

        # An item is in both stores' share only after its owner has failed.
        def in_front(items: Ints) -> Bools:
            return np.asarray((places(self._in_front, items) >= 0) | self._front.holds(items))

        return self._serve_except(self._main, requests, in_front(requests.item))

    def discard(self, item: int) -> None:
        for store in filter(None, (self._main, self._front)):
            self._discard(store, item)

    def held(self) -> Ints:
        stores = filter(None, (self._main, self._front))
        return np.sort(np.concatenate([ints(), *(store.held() for store in stores)]))

    def _serve_unless(
        self, store: Any, requests: RequestBatch, elsewhere: Callable[[Ints], Bools] | None = None
    ) -> Changes:
        """Own users' requests, but for the items that the other store or a near peer has."""
        if elsewhere is None and not len(self._at_peers):
            return self._serve(store, requests)
        skipped = (places(self._at_peers, requests.item) >= 0) & ~store.holds(requests.item)
        if elsewhere:
            skipped |= elsewhere(requests.item)
        return self._serve_except(store, requests, skipped)

    def _serve_except(self, store: Any, requests: RequestBatch, skipped: Bools) -> Changes:
        rows = np.flatnonzero(~skipped)
        changes = self._serve(store, requests.take(rows))
        return changes._replace(row=rows[changes.row])

    def _exchange_contents(self, site: Site) -> Exchange:
        self._at_peers = ints()
        # A user's subclass may have an attribute of that name.
        if len(held := EvictingCache.held(self)):
            latency = routes_of(self._network).latency.from_site(site.number)
            limit = min(self.no_copy, site.neighbourhood.objective.latency_limit)
            near = np.flatnonzero(latency <= limit)
            site.send(near[near != site.number], Contents(site.slot, held))
        while True:
            heard = [
                message.items
                for _, message in (yield Wait.MESSAGE)
                if isinstance(message, Contents) and message.slot == site.slot
            ]
            self._at_peers = np.sort(np.concatenate([self._at_peers, *heard]))

    def _new_store(self, capacity: float) -> Any:
        raise NotImplementedError

    def _serve(self, store: Any, requests: RequestBatch) -> Changes:
        raise NotImplementedError

    def _discard(self, store: Any, item: int) -> None:
        raise NotImplementedError


def _beside(contents: Exchange, own: Exchange | None) -> Exchange:
    """Runs `no_copy`'s exchange, which only ever waits for messages, beside the policy's `own`."""
    next(contents)
    if own is not None:
        with closing(own), suppress(StopIteration):
            wait = next(own)
            while True:
                contents.send(envelopes := (yield wait))
                others = [each for each in envelopes if not isinstance(each.message, Contents)]
                if others or wait is not Wait.MESSAGE:
                    wait = own.send(others)
    while True:
        contents.send((yield Wait.MESSAGE))


class CompiledCache(EvictingCache):
    """An `EvictingCache` whose rule is an `Algorithm` of kernels."""

    algorithm: ClassVar[Algorithm]

    def configure(self, counter: Ints) -> None:
        """Sets the algorithm's own counters in a new store."""

    def _new_store(self, capacity: float) -> CompiledStore:
        store = CompiledStore(capacity, ADMISSIONS.index(self.admit), self.algorithm.reals)
        self.configure(store.table.counter)
        return store

    def _serve(self, store: CompiledStore, requests: RequestBatch) -> Changes:
        return store.serve(self.algorithm, requests)

    def _discard(self, store: CompiledStore, item: int) -> None:
        store.discard(self.algorithm, item)
