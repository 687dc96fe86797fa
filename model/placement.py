"""Which site holds which item."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints, numbers
from edgeflock.model.pairs import first_of, pair, second_of


@dataclass(frozen=True, eq=False)
class Placement:
    """Pairs of a site and an item that it holds. Sorted by site, then item."""

    site: Ints
    item: Ints

    @classmethod
    def of(cls, site: ArrayLike = (), item: ArrayLike = ()) -> Self:
        """Sorts the pairs and drops repeats."""
        key = pair(ints(site), ints(item))
        if not (key[1:] > key[:-1]).all():
            key.sort()
            key = key[np.diff(key, prepend=key[:1] - 1) != 0]
        return cls(first_of(key), second_of(key))

    @classmethod
    def of_pairs(cls, pairs: Ints) -> Self:
        """From distinct packed pairs of a site and an item, which it sorts in place."""
        pairs.sort()
        return cls(first_of(pairs), second_of(pairs))

    @classmethod
    def from_sites(cls, holdings: Mapping[int, Iterable[int] | Ints]) -> Self:
        """From each site's items. A site that is not named holds nothing."""
        items = [numbers(held) for held in holdings.values()]
        site = np.repeat(numbers(holdings), ints([len(held) for held in items]))
        return cls.of(site, np.concatenate([ints(), *items]))

    def __len__(self) -> int:
        return len(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Placement) and np.array_equal(self._keys(), other._keys())

    def __sub__(self, other: "Placement") -> "Placement":
        return self.where(~other.has(self.site, self.item))

    def __or__(self, other: "Placement") -> "Placement":
        return Placement.of(np.append(self.site, other.site), np.append(self.item, other.item))

    def at(self, site: int) -> Ints:
        """The items that `site` holds, in order."""
        first, end = np.searchsorted(self.site, (site, site + 1))
        return self.item[first:end]

    def has(self, site: Ints, item: Ints) -> Bools:
        """Whether each `site` holds the `item` beside it."""
        keys, wanted = self._keys(), pair(site, item)
        found: Bools = np.append(keys, -1)[np.searchsorted(keys, wanted)] == wanted
        return found

    def where(self, keep: Bools) -> "Placement":
        """The pairs marked in `keep`."""
        return Placement(self.site[keep], self.item[keep])

    def used(self, size: Floats, sites: int) -> Floats:
        """The space taken at each site."""
        return floats(np.bincount(self.site, size[self.item], sites))

    def _keys(self) -> Ints:
        return pair(self.site, self.item)
