"""A run that the caller steps slot by slot, as a learning agent needs.

The slot loop calls its policy, while a learning agent wants to call the loop. So the loop runs on a
thread, with a stand-in policy whose `place` hands its `View` to the caller through a queue and
waits for the answer on another. Only one side runs at a time, and the scores are those of any other
run.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Any, Self

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.errors import InputError, RunError
from edgeflock.model.placement import Placement
from edgeflock.runtime.inline import InlineEngine
from edgeflock.scenario import Scenario, load
from edgeflock.study.planning import plan_for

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
        self._caller = _Caller()
        plan = plan_for(scenario, {"episode": self._caller}, forecaster)
        self._loop = SlotLoop(plan, scenario.workload, InlineEngine())
        self.slots: list[dict[str, float]] = []
        """The measures of each slot so far, also those in which the coordinator was cut off."""
        # The slot loop calls its policy. On a thread, it can wait there until `step` answers.
        self._thread = Thread(target=self._play, daemon=True)
        self._thread.start()
        self._await_view()

    def step(self, placement: Choice) -> dict[str, float]:
        """Plays the slot in `view` with `placement`, and returns its measures."""
        if self.view is None:
            raise InputError("The episode is over. Start another.")
        slot = self.view.slot
        self._caller.choices.put(placement)
        self._await_view()
        return self.slots[slot]

    def close(self) -> None:
        """Ends the run, if it is not over."""
        if self.view is not None:
            self.view = None
            self._caller.choices.put(None)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _await_view(self) -> None:
        news = self._caller.news.get()
        self.view = news if isinstance(news, View) else None
        if isinstance(news, Exception):
            raise news

    def _play(self) -> None:
        loop = self._loop
        try:
            loop.start()
            while loop.slot < loop.workload.slots:
                self.slots += [turn.measures for turn in loop.play().values()]
                if failure := loop.policy_states[0].failure:
                    raise RunError(f"The episode failed in slot {failure[0]}: {failure[1]}")
            self._caller.news.put(None)
        except Exception as error:
            self._caller.news.put(error)


class _Caller(CentralPolicy):
    def __init__(self) -> None:
        self.news: SimpleQueue[View | Exception | None] = SimpleQueue()
        self.choices: SimpleQueue[Choice | None] = SimpleQueue()

    def __deepcopy__(self, _: dict[int, Any]) -> Self:
        return self

    def place(self, view: View) -> Choice:
        self.news.put(view)
        choice = self.choices.get()
        if choice is None:
            raise RunError("the episode was closed")
        return choice
