"""Undoes what importing, starting and stopping Ray changes in the caller's process."""

import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_SET_BY_RAY = ("PYTHONBREAKPOINT", "RAY_CLIENT_MODE")


@contextmanager
def preserved() -> Iterator[None]:
    """Puts back the signal handlers, the exception hook and the variables that Ray sets."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    hook, tracing_faults = sys.excepthook, faulthandler.is_enabled()
    try:
        with environment({name: os.environ.get(name) for name in _SET_BY_RAY}):
            yield
    finally:
        sys.excepthook = hook
        if not tracing_faults:
            faulthandler.disable()
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                # Also where it looks unchanged: Ray's C++ sets handlers that Python cannot see.
                if handler is not None:
                    signal.signal(number, handler)


@contextmanager
def environment(settings: Mapping[str, str | None]) -> Iterator[None]:
    """Sets environment variables for a while. None unsets one."""
    before = {name: os.environ.get(name) for name in settings}
    _set(settings)
    try:
        yield
    finally:
        _set(before)


def _set(settings: Mapping[str, str | None]) -> None:
    for name, value in settings.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
