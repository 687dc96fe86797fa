"""Runs a per-request cache of one's own, which is written in plain Python.

The user's class is a rule of admission and eviction, which a `PythonStore` consults. It may also
have a `decide`, which runs as a slot starts, as a slot policy's does. `StoreHoldings` puts the
store behind that `Site`, so `site.held` is true, and `site.hold` and `site.fetch` go through the
same hooks as a request: the rule's own tables never disagree with the contents.
"""

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import fields
from functools import wraps
from inspect import iscoroutinefunction, isgeneratorfunction
from numbers import Real
from typing import Any, cast

from numpy.typing import ArrayLike

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.caches.admission import ADMISSIONS
from edgeflock.agents.policies.caches.base import EvictingCache
from edgeflock.agents.policies.caches.python_store import PythonStore, Rule
from edgeflock.agents.policy import Exchange, Site
from edgeflock.model.arrays import Ints, floats, numbers
from edgeflock.model.events import Changes, RequestBatch
from edgeflock.protocol.state import attributes

_REQUEST_HOOKS = ("hit", "admits", "victim", "evicted", "filled")
# Names that a subclass may take for its own by mistake, and what edgeflock needs each to be.
_RESERVED: dict[str, Any] = {
    **dict.fromkeys(("start", "prefetch", "serve"), Callable),
    **dict.fromkeys(("front", "no_copy"), Real),
    **dict.fromkeys(("route", "admit"), str),
}


class PythonCache(EvictingCache):
    """The calls that edgeflock makes of a `CachePolicy`, apart from those that its author sees."""

    transient = (*EvictingCache.transient, "_catalogue")

    @wraps(EvictingCache.__init__, assigned=())  # type: ignore[misc]
    def __init__(self, *cooperate: bool, **options: Any) -> None:
        """An option that is not given has the value that the subclass's body sets."""
        names = [option.name for option in fields(EvictingCache)][len(cooperate) :]
        super().__init__(*cooperate, **{name: getattr(self, name) for name in names} | options)

    def _new_store(self, capacity: float) -> PythonStore:
        # The front store is made first, and gets a copy of the state that the main one uses.
        is_front = bool(self.front) and self._front is None
        return PythonStore(capacity, deepcopy(attributes(self)) if is_front else None)

    def _serve(self, store: PythonStore, requests: RequestBatch) -> Changes:
        return store.serve(store.rule(self), ADMISSIONS.index(self.admit), requests)

    def _discard(self, store: PythonStore, item: int) -> None:
        if item in store.sizes:
            store.evict(store.rule(self), item)
            store.ahead.pop(item, None)

    def check_options(self) -> None:
        for name, kind in _RESERVED.items():
            if not isinstance(getattr(self, name), kind):
                hint = " Did you mean admits()?" * (name == "admit")
                raise ValueError(f"`{name}` is one of edgeflock's names. Rename yours.{hint}")
        super().check_options()
        for name in _REQUEST_HOOKS:
            hook = getattr(self, name)
            if isgeneratorfunction(hook) or iscoroutinefunction(hook):
                raise ValueError(f"{name}() cannot wait. Send and yield in decide() alone.")

    def start(self, neighbourhood: Neighbourhood) -> None:
        super().start(neighbourhood)
        self._catalogue = neighbourhood.items
        for store in filter(None, (self._main, self._front)):
            store.surroundings.number = neighbourhood.site
            vars(store.rule(self))["_surroundings"] = store.surroundings

    def slot_exchange(self, site: Site) -> Exchange | None:
        if self._main is None:
            raise TypeError("start() must call super().start(neighbourhood)")
        for store in filter(None, (self._main, self._front)):
            store.surroundings.slot, store.surroundings.random = site.slot, site.random
        return super().slot_exchange(site)

    def site_holdings(self) -> "StoreHoldings":
        return StoreHoldings(self)

    def prefetch(self) -> Changes:
        return cast(PythonStore, self._main).take_ahead()


class StoreHoldings:
    """A `CachePolicy`'s contents, as its `Site` shows and changes them."""

    def __init__(self, policy: PythonCache) -> None:
        self._policy = policy

    @property
    def items(self) -> Ints:
        return EvictingCache.held(self._policy)

    def hold(self, items: Iterable[int] | Ints) -> None:
        store, wanted = self._store(), dict.fromkeys(numbers(items).tolist())
        sizes = {item: store.sizes.get(item) or self._size(item) for item in wanted}
        store.replace(cast(Rule, self._policy), sizes)

    def fetch(self, items: Iterable[int] | Ints, sizes: ArrayLike | None) -> None:
        store, wanted = self._store(), numbers(items).tolist()
        given: list[Any] = [None] * len(wanted) if sizes is None else floats(sizes).tolist()
        if len(given) != len(wanted):
            raise ValueError(f"site.fetch() got {len(wanted)} items and {len(given)} sizes")
        for item, size in zip(wanted, given, strict=True):
            if item not in store.sizes:
                store.fetch(cast(Rule, self._policy), item, self._size(item, size))

    def _store(self) -> PythonStore:
        if self._policy.route == "hash":
            raise ValueError(
                "under route=hash the ring says which site keeps an item, so site.hold() and "
                "site.fetch() cannot. Drop the option, or the call"
            )
        return cast(PythonStore, self._policy._main)

    def _size(self, item: int, given: float | None = None) -> float:
        """An emulation's items are in its catalogue. A live site's are hashes, far beyond it."""
        catalogue = self._policy._catalogue.size
        if 0 <= item < len(catalogue):
            return float(catalogue[item])
        if given is None or not given > 0:
            raise ValueError(
                f"item {item} has no known size. Use only items that a cache was asked for, and at "
                "a live site give their sizes: site.fetch(items, sizes)"
            )
        return given
