"""Settles which of the sites that bid for an item go first."""

from collections.abc import Mapping

import numpy as np

from edgeflock.agents.policies.flock_cache.messages import Bids
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import kernel


def higher_bidders(own: Bids, position: int, others: Mapping[int, Bids]) -> Ints:
    """For each of a site's bids, a bit for each site that bid more. Ties go to the earlier."""
    if not others or not len(own.item):
        return np.zeros(len(own.item), np.int64)
    return _higher_bidders(
        own.item,
        own.gain,
        position,
        np.concatenate([bids.item for bids in others.values()]),
        np.concatenate([bids.gain for bids in others.values()]),
        np.repeat(list(others), [len(bids.item) for bids in others.values()]),
    )


@kernel
def _higher_bidders(
    own_item: Ints, own_gain: Floats, position: int, item: Ints, gain: Floats, bidder: Ints
) -> Ints:
    bid_for = {own_item[bid]: bid for bid in range(len(own_item))}
    rivals = np.zeros(len(own_item), np.int64)
    for entry in range(len(item)):
        if item[entry] in bid_for:
            bid = bid_for[item[entry]]
            if (gain[entry], position) > (own_gain[bid], bidder[entry]):
                rivals[bid] |= 1 << bidder[entry]
    return rivals
