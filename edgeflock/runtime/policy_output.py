"""Carries what policies print and log in Ray's workers to the driver, marked with the site.

In a worker, `OutputCapture` takes the place of standard output and error, and is a handler of the
root logger. It finds the site that is speaking by looking up the call stack for an agent. The lines
go back with the result of the call that made them, and `show` prints or logs them in the driver.
"""

import io
import logging
import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import NamedTuple

from edgeflock.agents.agent import Agent
from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.model.printable import printable
from edgeflock.runtime import requests

MOST_CHARACTERS = 1 << 20
"""What one call to a worker may print and log. The rest is counted, and left out."""


class Line(NamedTuple):
    """A line that a policy printed, or a record that it logged."""

    source: str
    """Such as `site north` or `coordinator`. Empty outside any agent."""
    channel: str
    """`stdout`, `stderr`, or a logger's name."""
    level: int | None
    """None for a printed line."""
    text: str


class OutputCapture(logging.Handler):
    """Collects a worker's standard output, standard error and log records."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[Line] = []
        self._unfinished: dict[tuple[str, str], str] = {}
        self._characters = 0
        self._streams = _Stream(self, "stdout"), _Stream(self, "stderr")

    def install(self, log_levels: Mapping[str, int]) -> None:
        self._replaced = sys.stdout, sys.stderr
        sys.stdout, sys.stderr = self._streams
        logging.getLogger().addHandler(self)
        for name, level in log_levels.items():
            logging.getLogger(name).setLevel(level)

    def uninstall(self) -> None:
        sys.stdout, sys.stderr = self._replaced
        logging.getLogger().removeHandler(self)

    def take(self) -> list[Line]:
        """What has been collected since the last call."""
        lines, self._lines = self._lines, []
        lines += [Line(*key, None, text) for key, text in self._unfinished.items() if text]
        if (excess := self._characters - MOST_CHARACTERS) > 0:
            lines.append(Line("", "stderr", None, f"({excess:,} more characters are left out)"))
        self._unfinished, self._characters = {}, 0
        return lines

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)
        except Exception:
            self.handleError(record)
            return
        if text := self._within_limit(text):
            self._lines.append(Line(_source(), record.name, record.levelno, text))

    def write(self, stream: str, text: str) -> None:
        if text := self._within_limit(text):
            key = _source(), stream
            *whole, self._unfinished[key] = (self._unfinished.get(key, "") + text).split("\n")
            self._lines += [Line(*key, None, line) for line in whole]

    def _within_limit(self, text: str) -> str:
        room = max(MOST_CHARACTERS - self._characters, 0)
        self._characters += len(text)
        return text[:room]


class _Stream(io.TextIOBase):
    """Stands in for standard output or standard error."""

    encoding = "utf-8"

    def __init__(self, capture: OutputCapture, name: str) -> None:
        self._capture = capture
        self._name = name

    def write(self, text: str) -> int:
        self._capture.write(self._name, text)
        return len(text)

    def fileno(self) -> int:
        return 1 if self._name == "stdout" else 2


def log_levels() -> dict[str, int]:
    """The levels that this process has set, for a worker to log by."""
    loggers = logging.root.manager.loggerDict.items()
    levels = {name: logger.level for name, logger in loggers if isinstance(logger, logging.Logger)}
    return {"": logging.root.level} | {name: level for name, level in levels.items() if level}


def show(lines: Iterable[Line]) -> None:
    """Prints and logs a worker's lines here, as if this process had made them."""
    for source, channel, level, text in lines:
        marked = f"[{printable(source)}] {text}" if source else text
        if level is None:
            print(marked, file=sys.stdout if channel == "stdout" else sys.stderr, flush=True)
        else:
            logging.getLogger(channel).log(level, "%s", marked)


def _source() -> str:
    """The node that is running. It is read from the stack, so a silent policy pays nothing."""
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_globals.get("__name__") in (Agent.__module__, Coordinator.__module__):
            node = frame.f_locals.get("self")
            if isinstance(node, Agent):
                return f"site {node.neighbourhood.name}"
            if isinstance(node, Coordinator):
                return "coordinator"
        elif frame.f_code is requests._each_site.__code__:
            names = frame.f_locals["faults"].world.network.names
            return f"site {names[frame.f_locals['site']]}"
        frame = frame.f_back
    return ""
