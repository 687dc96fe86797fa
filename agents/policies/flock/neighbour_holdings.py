"""A site's record of what its neighbours hold, kept up from the changes that they send."""

from dataclasses import dataclass, field

import numpy as np

from edgeflock.agents.policies.flock.messages import Move, checksum
from edgeflock.agents.policies.item_values import copies
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.pairs import pair, second_of
from edgeflock.model.sorted_arrays import toggled


@dataclass
class NeighbourHoldings:
    """The items that each neighbour last announced.

    It lasts between slots. A neighbour that it has no record of is taken to hold nothing.
    """

    unreachable: set[int] = field(default_factory=set)
    """The neighbours that stayed silent when asked, and have not been heard since."""
    lossy: bool = False
    """Whether a neighbour's opening has ever come only after it was asked for."""
    lag: int = 0
    """The most rounds that a message of the latest slot was late."""
    _held: Ints = field(default_factory=ints)
    _checksums: dict[int, int] = field(default_factory=dict)
    _senders: list[int] = field(default_factory=list)
    _changes: list[Ints] = field(default_factory=list)

    @property
    def held(self) -> Ints:
        """The neighbours' `copies`."""
        # Changes wait until they are needed, since one merge costs little more for many.
        if self._senders:
            self._held = toggled(self._held, copies(self._senders, self._changes))
            self._senders, self._changes = [], []
        return self._held

    def agrees(self, site: int, checksum: int) -> bool:
        return self._checksums.get(site, 0) == checksum

    def follow(self, site: int, move: Move) -> None:
        """Records a change to the holdings whose checksum before it `agrees`."""
        self._senders.append(site)
        self._changes.append(move.changed)
        self._checksums[site] = move.checksum

    def replace(self, site: int, items: Ints) -> None:
        self._held = replaced(self.held, site, items)
        self._checksums[site] = checksum(items)


def replaced(held: Ints, site: int, items: Ints) -> Ints:
    """The `copies` in `held`, with those of `site` replaced by `items`."""
    return np.union1d(held[second_of(held) != site], pair(items, site))
