"""The messages that every run uses: forecast totals, and the coordinator's traffic."""

from collections.abc import Sized

import numpy as np

from edgeflock.model.arrays import Floats
from edgeflock.model.demand import Demand
from edgeflock.model.scoring.service import Outcome
from edgeflock.protocol.message import Items, Message, Zones


def check_counts(count: Floats, *beside: Sized) -> None:
    """Refuses counts that are negative, or not as many as the columns `beside` them."""
    if set(map(len, beside)) - {len(count)} or np.count_nonzero(np.less(count, 0)):
        raise ValueError("its counts are negative or of the wrong length")


class Totals(Message):
    """Site to neighbours: requests by item, for their forecasts. It says nothing of any user."""

    item: Items
    count: Floats

    def __post_init__(self) -> None:
        check_counts(self.count, self.item)


class Open(Message):
    """Coordinator to site: a slot has begun, so report."""

    slot: int


class Report(Message):
    """Site to coordinator: its demand, what it holds, and how its last slot went."""

    zone: Zones
    item: Items
    count: Floats
    held: Items
    earned: Floats

    def __post_init__(self) -> None:
        check_counts(self.count, self.zone, self.item)
        check_counts(self.earned, Outcome._fields)

    @property
    def demand(self) -> Demand:
        return Demand(self.zone, self.item, self.count)


class Place(Message):
    """Coordinator to site: hold exactly these items."""

    items: Items


class Order(Place):
    """Coordinator to site: a `Place` that is sent again until it is acknowledged."""

    slot: int


class Acknowledgement(Message):
    """Site to coordinator: it holds what this slot's `Order` said."""

    slot: int
