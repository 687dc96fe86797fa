"""The access log: one JSON object for each request, which `edgeflock run` reads as it is."""

import json
import time
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from edgeflock.model.errors import InputError
from edgeflock.serve.proxy.disk.database import SiteDatabase

_KEYS = (
    *("time", "site", "user", "x_forwarded_for", "method", "url"),
    *("status", "size", "transferred", "served_from"),
)


class Client(NamedTuple):
    """Who asked: a session's public key or an address, and the X-Forwarded-For header if any."""

    user: str
    forwarded_for: str | None = None


class AccessLog:
    """Appends to `SITE.log`. Each flush opens the file anew, so it may be rotated by renaming."""

    def __init__(self, folder: Path, site: str, writer: SiteDatabase) -> None:
        self._file = folder / f"{quote(site, safe='')}.log"
        self._site = site
        self._writer = writer
        self._rows: list[tuple[object, ...]] = []
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file.touch(0o640)
        except OSError as error:
            raise InputError(
                f"cannot write {self._file}: {error.strerror}. Change --access-log."
            ) from None

    def note(
        self, client: Client, method: str, url: str, status: int, size: int, sent: int, source: str
    ) -> None:
        """`size` is the whole item's, and `sent` what this request got of it."""
        self._rows.append(
            (round(time.time(), 6), self._site, *client, method, url, status, size, sent, source)
        )

    def flush(self) -> None:
        rows, self._rows = self._rows, []

        def write() -> None:
            with self._file.open("a") as file:
                file.writelines(
                    f"{json.dumps(dict(zip(_KEYS, row, strict=True)))}\n" for row in rows
                )

        if rows:
            self._writer.later(write)
