"""Turns the slot loop inside out, so that a caller can step it.

The slot loop calls its policy, while a learning agent wants to call the loop. So the loop runs on a
thread, with a stand-in policy that puts a question to the caller through a queue, and waits for the
answer on another. Only one side runs at a time, and the scores are those of any other run.
"""

import weakref
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any, Generic, Self, TypeVar

from edgeflock.emulation.scorer import PolicySlot, PolicyState
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.demand import Workload
from edgeflock.model.errors import RunError
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan

Question = TypeVar("Question")
Answer = TypeVar("Answer")
SlotListener = Callable[[PolicySlot, PolicyState], None]


class Caller(Generic[Question, Answer]):
    """The way from a stand-in policy to the caller. All copies of the policy share it."""

    def __init__(self) -> None:
        self.questions: SimpleQueue[Question | Exception | None] = SimpleQueue()
        self.answers: SimpleQueue[Answer | None] = SimpleQueue()

    def __deepcopy__(self, _: dict[int, Any]) -> Self:
        return self

    def __call__(self, question: Question) -> Answer:
        self.questions.put(question)
        if (answer := self.answers.get()) is None:
            # Other sites may yet ask, and must not wait.
            self.answers.put(None)
            raise RunError("the episode was closed")
        return answer


class SteppedRun(Generic[Question, Answer]):
    """Plays a plan of one policy, which asks `caller`. `listener` hears of each slot played."""

    question: Question | None
    """What the policy waits to be told; None once the run is over."""

    def __init__(
        self,
        plan: Plan,
        workload: Workload,
        caller: Caller[Question, Answer],
        listener: SlotListener,
    ) -> None:
        self._caller = caller
        loop = SlotLoop(plan, workload, InlineEngine())
        self._thread = Thread(target=_play, args=(loop, caller, listener), daemon=True)
        self._thread.start()
        # The thread also ends if the run is dropped without being closed.
        self._hang_up = weakref.finalize(self, caller.answers.put, None)
        self._await_question()

    def answer(self, answer: Answer) -> None:
        """Plays on until the next question. Raises `RunError` if the policy fails."""
        self._caller.answers.put(answer)
        self._await_question()

    def close(self) -> None:
        self.question = None
        self._hang_up()
        self._thread.join()

    def _await_question(self) -> None:
        self.question = None
        if isinstance(news := self._caller.questions.get(), Exception):
            raise news
        self.question = news


def _play(loop: SlotLoop, caller: Caller[Any, Any], listener: SlotListener) -> None:
    try:
        loop.start()
        (state,) = loop.policy_states
        while loop.slot < loop.workload.slots:
            for played in loop.play().values():
                listener(played, state)
            if state.failure:
                slot, why = state.failure
                raise RunError(f"The episode failed in slot {slot}: {why}")
        caller.questions.put(None)
    except Exception as error:
        caller.questions.put(error)
