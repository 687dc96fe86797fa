"""The base class of forecasters."""

from typing import Any

from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.model.arrays import Ints, ints, numbers
from edgeflock.model.demand import Demand
from edgeflock.protocol.message import Message


class Forecaster:
    """Predicts one site's demand. Each site has its own copy, whose attributes last between slots.

    As a slot opens, the agent calls `share`, and a round later `predict`. The log then holds the
    slots before this one.
    """

    def partners(self, neighbourhood: Neighbourhood) -> Ints:
        """The sites that are sent what `share` returns."""
        return ints()

    def share(self, log: RequestLog) -> Message | None:
        """Any message for the partners' forecasts, such as `Totals` or a model's weights."""
        return None

    def predict(
        self, log: RequestLog, pooled: dict[int, Any], neighbourhood: Neighbourhood
    ) -> Demand:
        """The requests expected in the slot that opens. `pooled` is what came, by sender."""
        raise NotImplementedError


def shared_by(
    forecaster: Forecaster, log: RequestLog, neighbourhood: Neighbourhood
) -> tuple[Ints, Message] | None:
    """The receivers and the message of a forecaster's one exchange in a slot, if it has any."""
    if (message := forecaster.share(log)) is None:
        return None
    if not isinstance(message, Message):
        raise TypeError(
            f"share() returns a Message or None, and not {message!r:.40}. Define one as "
            "`class Weights(edgeflock.Message): values: edgeflock.Floats`"
        )
    if getattr(forecaster.partners, "__func__", None) is Forecaster.partners:
        raise TypeError(
            "share() returned a message, and nobody is to get it. Define partners(self, "
            "neighbourhood), and return for example neighbourhood.linked()"
        )
    return numbers(forecaster.partners(neighbourhood.shown_to(forecaster))), message


def check_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be from 0 to 1, not {value:g}")
