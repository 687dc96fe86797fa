"""The forecaster `ewma`: an exponentially weighted moving average."""

from dataclasses import dataclass

import numpy as np

from edgeflock.agents.forecast.base import Forecaster, check_share
from edgeflock.agents.forecast.sparse import rounded, shortlist
from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.demand import Demand
from edgeflock.protocol.slot import Totals


@dataclass
class Ewma(Forecaster):
    """Expects the decayed mean of the site's own requests."""

    decay: float = 0.85
    """What a slot weighs beside the next."""

    def __post_init__(self) -> None:
        check_share("decay", self.decay)

    def predict(
        self, log: RequestLog, pooled: dict[int, Totals], neighbourhood: Neighbourhood
    ) -> Demand:
        mean = log.demand(self.decay)
        items, count = mean.by_item()
        listed = mean.where(np.isin(mean.item, items[shortlist(items, count, neighbourhood)]))
        return Demand(listed.zone, listed.item, rounded(listed.count))
