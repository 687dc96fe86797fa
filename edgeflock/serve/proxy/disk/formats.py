"""The tables of a site's SQLite file, and how to open one of any release."""

import sqlite3
from pathlib import Path

from edgeflock.model.errors import InputError

FORMAT = 3
FILE = "site.db"
_LAST_POSSIBLE = 99
"""A higher number comes from damage, and not from a later release."""

_FORMAT_1 = """
BEGIN;
CREATE TABLE site (name TEXT NOT NULL, origin TEXT NOT NULL);
CREATE TABLE items (
    item TEXT PRIMARY KEY, file TEXT NOT NULL, headers TEXT NOT NULL, size INTEGER NOT NULL,
    digest BLOB NOT NULL, asked REAL NOT NULL, born REAL NOT NULL, lifetime REAL NOT NULL
);
CREATE TABLE placed (item TEXT PRIMARY KEY);
CREATE TABLE purges (path TEXT PRIMARY KEY, time REAL NOT NULL);
CREATE TABLE requests (
    time INTEGER NOT NULL, user BLOB NOT NULL, item TEXT NOT NULL, size INTEGER NOT NULL,
    count INTEGER NOT NULL
);
CREATE INDEX requests_by_time ON requests (time);
CREATE TABLE contracts (time REAL NOT NULL, contract BLOB NOT NULL);
CREATE INDEX contracts_by_time ON contracts (time);
PRAGMA user_version = 1;
COMMIT;
"""
_TO_FORMAT_2 = """
BEGIN;
ALTER TABLE items ADD COLUMN status INTEGER NOT NULL DEFAULT 200;
CREATE TABLE policy (text TEXT PRIMARY KEY, state BLOB NOT NULL);
PRAGMA user_version = 2;
COMMIT;
"""
_TO_FORMAT_3 = """
BEGIN;
CREATE TABLE purge_log (
    log TEXT NOT NULL, number INTEGER NOT NULL, operator BLOB NOT NULL, signed BLOB NOT NULL,
    UNIQUE (log, number)
);
ALTER TABLE items ADD COLUMN start INTEGER;
ALTER TABLE items ADD COLUMN checksum INTEGER;
PRAGMA user_version = 3;
COMMIT;
"""
_UPGRADES = (_FORMAT_1, _TO_FORMAT_2, _TO_FORMAT_3)


def open_to_write(path: Path, *, alone: bool = False) -> sqlite3.Connection:
    """Creates or upgrades it. `alone` shuts readers out, and so needs no file of shared memory."""
    database = sqlite3.connect(path, check_same_thread=False)
    try:
        database.execute(f"PRAGMA locking_mode = {'EXCLUSIVE' if alone else 'NORMAL'}")
        version = _version(database, path)
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        for script in _UPGRADES[version:]:
            database.executescript(script)
    except BaseException:
        database.close()
        raise
    return database


def open_to_read(path: Path, *, immutable: bool = False) -> sqlite3.Connection:
    """With `immutable` it makes no file beside it, and does not look at the write-ahead log."""
    address = f"{path.resolve().as_uri()}?mode=ro&immutable={int(immutable)}"
    database = sqlite3.connect(address, uri=True)
    try:
        _version(database, path)
    except BaseException:
        database.close()
        raise
    return database


def _version(database: sqlite3.Connection, path: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if not 0 <= version <= _LAST_POSSIBLE:
        raise sqlite3.DatabaseError(f"no release has the format {version}")
    if version > FORMAT:
        raise InputError(f"{path} is of format {version}, not {FORMAT}. Upgrade edgeflock.")
    return version
