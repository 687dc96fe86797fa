"""One policy's part in one slot at one node: its exchange, its time, and its failure if any.

An exchange is the generator that a policy's `decide` returns. `PolicyTask.step` resumes it with a
round's envelopes, and what it yields says whether to resume it in the next round regardless or only
when a message comes. Every call is timed in processor seconds, less any compiling. The first
exception is kept as one line of text, and the task then does nothing more, so the other policies of
the run go on.
"""

import traceback
from collections.abc import Callable, Generator
from pathlib import Path
from typing import TypeVar

from edgeflock.agents.policy import Exchange, Wait
from edgeflock.model.kernel import work_clock
from edgeflock.protocol.envelope import Envelope
from edgeflock.protocol.message import Message

Result = TypeVar("Result")


class GuardedTimer:
    """Times calls into a policy or forecaster, and keeps its errors from the others."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.failure: str | None = None

    def run(self, work: Callable[[], Result]) -> Result | None:
        """What `work` returns, or None once anything has failed."""
        if self.failure:
            return None
        began = work_clock()
        try:
            return work()
        except (Exception, SystemExit) as error:
            self.failure = describe(error)
            return None
        finally:
            self.seconds += work_clock() - began


class PolicyTask(GuardedTimer):
    """Steps an exchange through the rounds of a slot."""

    def __init__(self, begin: Callable[[], Exchange | None]) -> None:
        super().__init__()
        self._begin: Callable[[], Exchange | None] | None = begin
        self._exchange: Exchange | None = None
        self.awake = True
        """Whether it is to be stepped in the next round even without envelopes."""

    def step(self, envelopes: list[Envelope]) -> None:
        if self.awake or envelopes:
            self.awake = bool(self.run(lambda: self._resume(envelopes)))

    def end(self) -> None:
        if self._exchange:
            self.run(self._exchange.close)

    def _resume(self, envelopes: list[Envelope]) -> bool:
        try:
            if self._begin:
                begin, self._begin = self._begin, None
                self._exchange = begin()
                return self._exchange is not None and _awake(next(self._exchange))
            return self._exchange is not None and _awake(self._exchange.send(envelopes))
        except StopIteration:
            self._exchange = None
            return False


def _awake(yielded: object) -> bool:
    if isinstance(yielded, Message):
        raise TypeError("yield sends nothing. Call site.send(sites, message), and then yield")
    return yielded is not Wait.MESSAGE


def checked_exchange(returned: object, decide: object) -> Exchange | None:
    """What a policy's method `decide` returned, if it is an exchange or nothing."""
    if returned is None or isinstance(returned, Generator):
        return returned
    raise TypeError(f"decide() returns nothing. Call site.hold(items){defined_at(decide)}")


def defined_at(method: object) -> str:
    """Where a method begins, for an error about what it returned."""
    code = getattr(method, "__code__", None)
    return f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""


def describe(error: BaseException) -> str:
    """The error in one line, with its last place in the user's own code."""
    ours = ("edgeflock", "numpy", "scipy", "numba")
    places = [
        f" ({Path(frame.f_globals.get('__file__') or frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ours
    ]
    return f"{type(error).__name__}: {error}{places[-1] if places else ''}"
