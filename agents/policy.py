"""What a decentralized policy is, and what it may see and do."""

from collections.abc import Generator, Iterable
from enum import Enum
from functools import cached_property
from typing import ClassVar

import numpy as np

from edgeflock.agents.cache import Cache
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import Ints, numbers, random_stream
from edgeflock.model.demand import Demand
from edgeflock.model.scoring.service import Outcome, Replay
from edgeflock.protocol.envelope import Envelope
from edgeflock.protocol.message import Message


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
        cache: Cache,
        slot: int,
        demand: Demand,
        earned: Outcome,
        observed: bool,
        seed: int,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.number = neighbourhood.site
        self.slot = slot
        self.round = 0
        """Rounds since deciding began. It is the same at every site."""
        self.demand = demand
        """The requests that arrive here in this slot: seen if `observed`, and else forecast."""
        self.observed = observed
        self.earned = earned
        """How the requests that arrived here in the slot before fared."""
        self.outbox: list[tuple[Ints, Message]] = []
        self._cache = cache
        self._seed = seed

    @property
    def held(self) -> Ints:
        """The items that the site holds, in order."""
        return self._cache.items.copy()

    @cached_property
    def random(self) -> np.random.Generator:
        """A seeded stream of this site's and slot's own."""
        return random_stream(self._seed, "site", self.number, self.slot)

    def hold(self, items: Iterable[int] | Ints) -> None:
        """Holds exactly `items`. Only the slot's last choice is fetched and paid for."""
        self._cache.hold(items)

    def send(self, sites: Iterable[int] | Ints, message: Message) -> None:
        """Sends `message`. It arrives in the next round, unless a fault loses or delays it."""
        self.outbox.append((numbers(sites), message))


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
        raise NotImplementedError


class RequestPolicy(SitePolicy):
    """A cache that changes request by request. `decide` runs first, for any messages it needs."""

    uses_demand: ClassVar[bool] = False

    def decide(self, site: Site) -> Exchange | None:
        return None

    def serve(self, site: Site, zone: Ints, item: Ints, count: Ints) -> Replay:
        """Serves the slot's requests in order, and calls `site.hold` with what is left."""
        raise NotImplementedError
