"""A site's record of what its neighbours hold, kept up from the changes that they send."""

from dataclasses import dataclass, field

import numpy as np

from edgeflock.agents.policies.appraisal import copies
from edgeflock.agents.policies.flock.messages import checksum
from edgeflock.model.arrays import Ints, ints


@dataclass
class Ledger:
    """It lasts between slots. A neighbour that it has no record of is taken to hold nothing."""

    held: Ints = field(default_factory=ints)
    """The neighbours' `copies`."""
    checksums: dict[int, int] = field(default_factory=dict)
    gone: set[int] = field(default_factory=set)
    """The neighbours that were silent for a slot, and have not been heard since."""

    def change(self, sites: list[int], changed: list[Ints]) -> None:
        """Each site has dropped those of its `changed` items that it held, and added the others."""
        copy, times = np.unique(np.append(self.held, copies(sites, changed)), return_counts=True)
        self.held = copy[times % 2 == 1]

    def replace(self, site: int, items: Ints) -> None:
        self.held = replaced(self.held, site, items)
        self.checksums[site] = checksum(items)


def replaced(held: Ints, site: int, items: Ints) -> Ints:
    """The `copies` in `held`, with those of `site` replaced by `items`."""
    return np.union1d(held[held & 0xFFFFFFFF != site], items << 32 | site)
