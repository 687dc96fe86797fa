"""Says which sites of a group may fetch an item ahead in a slot.

All sites of a group see the same counts, so all would fetch the same items at once. Instead a hash
of the item and the slot names a few of them, and each site works that out for itself. It needs no
message, and a site looks at only a small part of the items. They may all copy an item that some
site holds. Any other goes to the one of them where it would be furthest above the threshold.
"""

import math

from edgeflock.agents.policies.flock_cache.constants import TURN_SHARE
from edgeflock.model.kernel import leaf_kernel

_PRIME = 2**31 - 1
_MULTIPLIER = 1_583_458_089
"""Any large number would do. Products of it with a remainder of `_PRIME` fit in 63 bits."""


@leaf_kernel
def has_turn(item: int, slot: int, position: int, sites: int) -> bool:
    mixed = (item % _PRIME * _MULTIPLIER + slot % _PRIME) % _PRIME
    mixed = (mixed ^ mixed >> 15) * _MULTIPLIER % _PRIME
    turns = math.ceil(sites * TURN_SHARE)
    # The sites that have a turn are evenly spaced, since near positions are often near places.
    return (position + mixed) * turns % sites < turns
