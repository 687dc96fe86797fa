"""Tells a damaged file from a full disk, sets it aside, and rescues the rows that can be read."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

_ROWS_AT_A_TIME = 1000
_LAST_ROWID = (1 << 63) - 1
_log = logging.getLogger(__name__)


def is_damage(error: BaseException) -> bool:
    """Whether the bytes of a database are at fault, and not the disk or another process."""
    if type(error) is sqlite3.DatabaseError or isinstance(error, UnicodeDecodeError):
        return True
    # Every statement is the site's own, so one that makes no sense has met a damaged schema.
    # Text that is not UTF-8 has no code.
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
    return isinstance(error, sqlite3.OperationalError) and code == sqlite3.SQLITE_ERROR


def set_aside(path: Path, why: object, outcome: str, companions: tuple[str, ...] = ()) -> Path:
    """Renames it, with the files that have these suffixes after its name. Gives its new path."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = (f"{path.name}.damaged-{stamp}{f'.{n}' if n else ''}" for n in count())
    aside = next(free for name in names if not (free := path.with_name(name)).exists())
    for suffix in (*companions, ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{aside}{suffix}")
    _log.warning("%s is damaged (%s), and was set aside as %s. %s", path, why, aside.name, outcome)
    return aside


def readable_rows(database: sqlite3.Connection, table: str) -> Iterator[tuple[Any, ...]]:
    """A table's rows, each led by its rowid. Past a bad page it goes on by ever longer steps."""
    query = f"SELECT rowid, * FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT {_ROWS_AT_A_TIME}"
    after, step = 0, 1
    while after < _LAST_ROWID:
        before = after
        try:
            for row in database.execute(query, (after,)):
                if row[0] > after:
                    after, step = row[0], 1
                    yield row
            if after == before:
                return
        except (sqlite3.Error, UnicodeDecodeError):
            after, step = after + step, step + step // 4 + 1
