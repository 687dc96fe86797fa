"""Writes that either happen whole or leave what was there.

A new file is written under a hidden name beside its place, flushed to the disk and then renamed, so
a reader finds the old content or the new. An append that fails is cut back to where it began.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from edgeflock.model.errors import InputError, RunError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write `path` into an error that says how to go on."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path} cannot be written: {error.strerror or error}. What was written before is "
            "intact. Make room or mend the permissions, then try again. A run or a sweep goes on "
            "with --resume."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: object, indent: int | None = 2) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=indent).encode() + b"\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """One of edgeflock's own files, refused if damaged or from a later release."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        later = content["format"] > newest_format
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it, or run afresh.") from None
    if later:
        raise InputError(f"{path} is in format {content['format']}. Upgrade edgeflock to read it.")
    return content


def append(path: Path, text: str) -> None:
    """Adds all of `text`, or none of it."""
    with writing(path), path.open("ab", buffering=0) as file:
        size, data = file.tell(), memoryview(text.encode(errors="backslashreplace"))
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(size)
            raise
