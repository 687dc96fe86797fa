"""A run that the caller steps slot by slot, as its centralized policy."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Self

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.errors import InputError
from edgeflock.model.placement import Placement
from edgeflock.scenario import Scenario, load
from edgeflock.study.planning import plan_for, warn_of_idle_forecaster
from edgeflock.study.stepping import Caller, SteppedRun

Choice = Placement | Mapping[int, Iterable[int]]


class Episode:
    """A run that the caller steps slot by slot, as its centralized policy, on the inline engine.

    >>> with Episode("city") as episode:
    ...     while episode.view:
    ...         revenue = episode.step({0: [0]})["revenue"]
    """

    view: View | None
    """What the coordinator knows of the slot to be decided; None once the run is over."""

    def __init__(
        self, scenario: Scenario | str | Path = "city", forecaster: Forecaster | str | None = None
    ) -> None:
        if not isinstance(scenario, Scenario):
            scenario = load(scenario)
        caller = Caller[View, Choice]()
        plan = plan_for(scenario, {"episode": _Asking(caller)}, forecaster)
        if forecaster is not None:
            warn_of_idle_forecaster(plan)
        slots: list[dict[str, float]] = []
        self.slots: list[dict[str, float]] = slots
        """The measures of each slot so far, also those in which the coordinator was cut off."""
        self._run = SteppedRun(
            plan, scenario.workload, caller, lambda played, _: slots.append(played.measures)
        )
        self.view = self._run.question

    def step(self, placement: Choice) -> dict[str, float]:
        """Plays the slot in `view` with `placement`, and returns its measures."""
        if self.view is None:
            raise InputError("The episode is over. Start another.")
        slot, self.view = self.view.slot, None
        self._run.answer(placement)
        self.view = self._run.question
        return self.slots[slot]

    def close(self) -> None:
        """Ends the run, if it is not over."""
        self.view = None
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Asking(CentralPolicy):
    def __init__(self, caller: Caller[View, Choice]) -> None:
        self._caller = caller

    def place(self, view: View) -> Choice:
        return self._caller(view)
