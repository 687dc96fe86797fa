"""The access log: one JSON object for each request, which `edgeflock run` reads as it is."""

import json
import os
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from edgeflock.model.errors import InputError
from edgeflock.serve.proxy.disk.database import SiteDatabase

_MODE = 0o640
"""It names users."""


class Client(NamedTuple):
    """Who asked: a session's public key or an address, and the X-Forwarded-For header if any."""

    user: str
    x_forwarded_for: str | None = None


class Answer(NamedTuple):
    """What was asked for, and how it went."""

    method: str
    url: str
    status: int
    size: int
    """The whole item's."""
    transferred: int
    served_from: str
    duration: float
    ttl: float | None
    """The item's whole lifetime. None if it could not be stored."""


_KEYS = ("time", "site", *Client._fields, *Answer._fields)


class AccessLog:
    """Appends to `SITE.log`. Each flush opens the file anew, so it may be rotated by renaming."""

    def __init__(self, folder: Path, site: str, writer: SiteDatabase) -> None:
        self._file = folder / f"{quote(site, safe='')}.log"
        self._site = site
        self._writer = writer
        self._rows: list[tuple[object, ...]] = []
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file.touch(_MODE)
        except OSError as error:
            raise InputError(
                f"cannot write {self._file}: {error.strerror}. Change --access-log."
            ) from None

    def note(self, client: Client, answer: Answer) -> None:
        self._rows.append((round(time.time(), 6), self._site, *client, *answer))

    def flush(self) -> None:
        rows, self._rows = self._rows, []

        def write() -> None:
            with open(self._file, "a", opener=partial(os.open, mode=_MODE)) as file:
                file.writelines(
                    f"{json.dumps(dict(zip(_KEYS, row, strict=True)))}\n" for row in rows
                )

        if rows:
            self._writer.later(write)
