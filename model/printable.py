"""Keeps control characters in users' text from reaching a terminal."""

from collections.abc import Iterator
from contextlib import contextmanager

from edgeflock.model.errors import InputError

_LONGEST = 2000


def printable(text: str) -> str:
    """`text` with each unprintable character spelled out, and any great length cut from it."""
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]} ... {text[-_LONGEST // 2 :]}"
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


@contextmanager
def printable_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(printable(str(error))) from None
