"""The base class of a per-request cache of one's own. `python_cache.py` is what runs it."""

from typing import Generic, TypeVar, cast

import numpy as np

from edgeflock.agents.policies.caches.python_cache import PythonCache

# States that release 32c4034 saved look for this class here.
from edgeflock.agents.policies.caches.python_store import PythonStore as PythonStore
from edgeflock.agents.policy import Exchange, Site

Value = TypeVar("Value")


class _Surrounding(Generic[Value]):
    """Reads one of a cache's `Surroundings`.

    Unlike a property, it gives way to a subclass's own attribute of the same name.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, policy: object, owner: type) -> Value:
        if policy is None:
            return cast(Value, self)
        if "_surroundings" not in vars(policy):
            raise AttributeError(
                f"self.{self._name} is known only once the cache is at a site. Read it in the "
                "other methods, and not in __init__"
            )
        return cast(Value, getattr(vars(policy)["_surroundings"], self._name))


class CachePolicy(PythonCache):
    """A cache that changes request by request. Each site has its own copy.

    edgeflock keeps the contents and the free space, and calls the methods below. An item is a
    number that tells it from the others, the same at every site, and means nothing more. The
    options of the built-in caches, such as `cooperate` and `route`, work on it too.
    """

    random = _Surrounding[np.random.Generator]()
    """A seeded NumPy generator, of this site's and slot's own."""
    capacity = _Surrounding[float]()
    """The cache's space, in the unit of the items' sizes."""
    number = _Surrounding[int]()
    """The number of its site."""
    slot = _Surrounding[int]()
    """The slot that is under way."""
    clock = _Surrounding[int]()
    """How many requests have reached the cache, with the one that is being served."""

    def hit(self, item: int) -> None:
        """An item that the cache holds was requested."""

    def admits(self, item: int, size: float) -> bool:
        """An item that it lacks was requested. Says whether to take it in."""
        return True

    def victim(self) -> int:
        """The item to evict next. Only `evicted` says that it has gone."""
        raise NotImplementedError("define victim(self), which returns the item to evict next")

    def evicted(self, item: int) -> None:
        """The item has left the cache: as a victim, by `site.hold`, or by a purge."""

    def filled(self, item: int, size: float) -> None:
        """The item has come into the cache: at a request, or fetched ahead."""

    def decide(self, site: Site) -> Exchange | None:  # type: ignore[return]
        """Runs before a slot's first request, to exchange messages and to fetch ahead.

        It sends and waits as `SitePolicy.decide` does.
        """
        # A generator, so that a subclass may `yield from super().decide(site)`.
        yield from ()
