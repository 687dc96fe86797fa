"""The base class of forecasters."""

from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.demand import Demand
from edgeflock.protocol.slot import Totals


class Forecaster:
    """Predicts one site's demand. Each site has its own copy, whose attributes last between slots.

    As a slot opens, the agent calls `share`, and a round later `predict`. The log then holds the
    slots before this one.
    """

    def partners(self, neighbourhood: Neighbourhood) -> Ints:
        """The sites that are sent what `share` returns."""
        return ints()

    def share(self, log: RequestLog) -> Totals | None:
        """Item-level totals for the partners' forecasts."""
        return None

    def predict(
        self, log: RequestLog, pooled: dict[int, Totals], neighbourhood: Neighbourhood
    ) -> Demand:
        """The requests expected in the slot that opens. `pooled` is what came, by sender."""
        raise NotImplementedError


def check_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be from 0 to 1, not {value:g}")
