"""Errors that are shown to users as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A user's mistake. The message names the file, the place and the cure. Exit status 2."""


class RunError(RuntimeError):
    """Good input that could not be run, as when a disk is full. Exit status 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else some of them."""
    names = list(known)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean {close[0]!r}?"
    more = ", ..." if len(names) > 40 else "."
    return f"Choose from {', '.join(names[:40])}{more}"
