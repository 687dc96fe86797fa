"""What a decentralized policy is, and what it may see and do.

A `SitePolicy` is copied to every site, and its `decide` is called once a slot with a `Site`: the
site's own demand, its cache, and a way to send. To talk, `decide` is written as a generator. Each
`yield` ends a round and gives back the envelopes that have arrived since. The cache keeps the last
thing that `hold` was given when the slot's rounds end.

A `RequestPolicy` may exchange messages in the same way, but then changes its contents request by
request, and returns its fills and evictions. Neither kind reports a score.
"""

import math
from collections.abc import Generator, Iterable
from enum import Enum
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.agents.cache import Holdings
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import Bools, Ints, numbers, random_stream
from edgeflock.model.demand import Demand
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.model.network import Network
from edgeflock.model.scoring.service import Costs, Outcome
from edgeflock.model.timing import Fetches
from edgeflock.protocol.envelope import Envelope
from edgeflock.protocol.message import Message, encode


class Wait(Enum):
    """What `SitePolicy.decide` yields, to say when it is to go on."""

    ROUND = "round"
    """Go on in the next round, with or without envelopes. A bare `yield` does the same."""
    MAIL = "mail"
    """Sleep until a message comes. If none does, the slot ends with what the site holds."""
    MESSAGE = MAIL
    """Another name for `MAIL`."""


Exchange = Generator[Wait | None, list[Envelope], None]


class Site:
    """One site in one slot, as its policy sees it."""

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        cache: Holdings,
        slot: int,
        demand: Demand | None,
        earned: Outcome,
        observed: bool,
        seed: int,
        fetched: Fetches | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.number = neighbourhood.site
        self.slot = slot
        self.round = 0
        """Rounds since deciding began. It is the same at every site."""
        if demand is not None:
            self.demand = demand
        self.observed = observed
        self.earned = earned
        """How the requests that arrived here in the slot before fared."""
        self.outbox: list[tuple[Ints, Message]] = []
        self._cache = cache
        self._seed = seed
        self._fetched = fetched
        self._closed = False

    @cached_property
    def demand(self) -> Demand:
        """The requests that arrive here in this slot: seen if `observed`, and else forecast."""
        raise ValueError(
            "site.demand is worked out only for a policy that asks for it. Set `uses_demand = "
            "True` on the class, or count requests in hit() and admits()"
        )

    @cached_property
    def costs(self) -> Costs:
        """What the slot before cost this site, and its part of the score."""
        raise ValueError("site.costs comes from the emulation's referee, and a live site has none")

    @property
    def held(self) -> Ints:
        """The items that the site holds, in order."""
        return self._cache.items.copy()

    @cached_property
    def fetched(self) -> Fetches:
        """What the transfers to this site took in the slot before. Empty without a clock."""
        return self._fetched.at(numbers([self.number])) if self._fetched else Fetches.of()

    @cached_property
    def random(self) -> np.random.Generator:
        """A seeded stream of this site's and slot's own."""
        return random_stream(self._seed, "site", self.number, self.slot)

    def hold(self, items: Iterable[int] | Ints) -> None:
        """Holds exactly `items`. Only the slot's last choice is fetched and paid for."""
        self._check_open("hold")
        self._cache.hold(items)

    def fetch(self, items: Iterable[int] | Ints, sizes: ArrayLike | None = None) -> None:
        """Adds `items` to what the site holds. A `CachePolicy`'s victims make room for them.

        A cache at a live site has no catalogue, and needs the `sizes`.
        """
        self._check_open("fetch")
        self._cache.fetch(items, sizes)

    def send(self, sites: Iterable[int] | Ints, message: Message) -> None:
        """Sends `message`. It arrives in the next round, unless a fault loses or delays it."""
        self._check_open("send")
        if not isinstance(message, Message):
            raise TypeError(
                f"site.send(sites, message) expects a Message, and got {message!r:.40}. Define "
                "one as `class Hello(edgeflock.Message): item: int`, and send `Hello(3)`"
            )
        receivers = numbers(sites)
        # A user's mistake would be caught later anyway, but without the line that made it.
        if not type(message).__module__.startswith("edgeflock."):
            encode(message)
            count = self.neighbourhood.network.sites
            if len(receivers) and not 0 <= receivers.min() <= receivers.max() < count:
                raise ValueError(f"sites are numbered from 0 to {count - 1}")
        self.outbox.append((receivers, message))

    def _check_open(self, method: str) -> None:
        if self._closed:
            raise ValueError(
                f"site.{method}() works only while decide() runs, and the rounds of slot "
                f"{self.slot} are over. Keep what is to be done, and do it in the next decide()"
            )


def close_site(site: Site) -> None:
    """Ends the slot's rounds for a policy that has kept its `Site`."""
    site._closed = True


class SitePolicy:
    """A decentralized policy. Each site has its own copy, whose attributes last between slots."""

    source: ClassVar[str] = ""
    """Where the algorithm comes from."""
    twin: ClassVar[str] = ""
    """The name of the centralized policy that follows the same rule, if there is one."""
    uses_demand: ClassVar[bool] = True
    """Whether it reads `Site.demand`, and so is charged for the forecast's messages and time."""

    def decide(self, site: Site) -> Exchange | None:
        """Chooses what `site` holds in this slot, by calling `site.hold`.

        To talk to other sites, call `site.send`, and then `envelopes = yield` to wait a round.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method decide(self, site)")


class RequestPolicy(SitePolicy):
    """A cache that changes request by request, the same in the emulation and under `serve`.

    In each slot come `start`, `decide` for any messages, `prefetch`, and then the requests. What
    it admits and evicts depends only on those messages and on the requests that reach its site.
    """

    uses_demand: ClassVar[bool] = False
    cooperate: bool = False
    """Whether a miss goes to the nearest site within the latency limit that holds the item."""
    lookup_limit: float = math.inf
    """No miss is looked up beyond this latency. It is read as each slot's requests begin."""

    @property
    def routes(self) -> bool:
        """Whether `via` names any sites."""
        return type(self).via is not RequestPolicy.via

    def check_network(self, network: Network) -> None:
        """Raises `ValueError` if its parameters do not suit `network`."""

    def start(self, neighbourhood: Neighbourhood) -> None:
        """Comes before any other call, and again at each slot's start."""

    def decide(self, site: Site) -> Exchange | None:
        return None

    def slot_exchange(self, site: Site) -> Exchange | None:
        """What the agent runs as a slot starts: `decide`, and any messages that options add."""
        return self.decide(site)

    def site_holdings(self) -> Holdings | None:
        """Its contents for `Site.held` and `Site.hold`, if its `decide` goes through those."""
        return None

    def prefetch(self) -> Changes:
        """The fills and evictions that come before the slot's first request."""
        return _NO_CHANGES

    def via(self, name_hash: Ints, reachable: Bools) -> Ints | None:
        """The `reachable` site that each item's miss goes through, or -1. It changes nothing."""
        return None

    def serve(self, requests: RequestBatch) -> Changes:
        """Takes its own users' requests, but for those that `via` sends to this site."""
        raise NotImplementedError

    def serve_forwarded(self, requests: RequestBatch) -> Changes:
        """Takes the requests that `via` sends to this site: its own users', and others' misses."""
        return self.serve(requests)

    def discard(self, item: int) -> None:
        """Its copy of `item`, if it has one, is gone: purged, or found damaged."""
        raise NotImplementedError

    def held(self) -> Ints:
        """The items that it holds, in order."""
        raise NotImplementedError


def checked_lookup_limit(policy: RequestPolicy) -> float:
    limit = float(policy.lookup_limit)
    if not limit >= 0:
        raise ValueError(f"its lookup_limit must be a latency of 0 or more, not {limit}")
    if limit < math.inf and not policy.cooperate:
        raise ValueError("its lookup_limit has no effect unless it cooperates: set cooperate")
    return limit


_NO_CHANGES = Changes.of()
