"""The forecaster `last`, which repeats the last slot."""

from dataclasses import dataclass

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.demand import Demand
from edgeflock.protocol.slot import Totals


@dataclass
class Last(Forecaster):
    """Expects the last slot's requests again."""

    def predict(
        self, log: RequestLog, pooled: dict[int, Totals], neighbourhood: Neighbourhood
    ) -> Demand:
        return log.last
