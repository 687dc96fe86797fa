"""Finds handovers: requests that arrive at another site than their user's last one did.

A user's first request is none. A request that no site covers arrives nowhere, so it is none either,
and the user's last site stays what it was. The only state is one site for each user.
"""

import numpy as np

from edgeflock.model.arrays import Bools, Ints, ints
from edgeflock.model.events import NOWHERE
from edgeflock.model.kernel import kernel


class Handovers:
    def __init__(self) -> None:
        self._last_site = ints()

    def among(self, user: Ints, site: Ints) -> Bools:
        """Which of the next requests are handovers, given where each arrives."""
        if (new := int(user.max(initial=-1)) + 1 - len(self._last_site)) > 0:
            self._last_site = np.append(self._last_site, np.full(new, NOWHERE))
        return _moved(self._last_site, ints(user), ints(site))


@kernel
def _moved(last_site: Ints, user: Ints, site: Ints) -> Bools:
    moved = np.zeros(len(user), np.bool_)
    for row in range(len(user)):
        if site[row] != NOWHERE:
            last = last_site[user[row]]
            moved[row] = last != NOWHERE and last != site[row]
            last_site[user[row]] = site[row]
    return moved
