"""Where stored bodies lie: in memory, in a file each, or many together in a segment.

Making and deleting a file costs more than all else that a small miss needs. So small bodies wait in
memory, and are appended in batches to a shared file, a segment. One that is dropped leaves a gap. A
segment with nothing left in it is deleted. While the gaps come to more than a quarter of the
store's capacity, the segment with the most has its bodies moved to the newest. No body is served
unless its digest is right, so nothing here has to be synced.
"""

import asyncio
import errno
import hashlib
import logging
import os
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from edgeflock.serve.proxy.disk.damage import set_aside
from edgeflock.serve.proxy.disk.database import QUIET_SECONDS, SiteDatabase
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.response import Body, Chunks, Piece, Unavailable

PACKED = 64 << 10
"""Bodies up to this size share segments."""
SMALL = 1 << 20
"""Bodies up to this size are served from memory while they are in use."""
MEMORY = 32 << 20
MOST_UNWRITTEN = 32 << 20
"""With this much waiting for a slow disk, small bodies are not stored."""
SEGMENT_BYTES = 2 << 20
_GAPS_OF_CAPACITY = 0.25
_GAPS_OF_SEGMENTS = 0.5
"""Gaps may be no more than this share of the segments either, beyond two segments' worth."""
_LOST = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EIO, errno.EACCES)
_NO_WAIT: int | None = getattr(os, "RWF_NOWAIT", None)
_log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class Entry:
    """One stored response."""

    item: str
    file: Path | None
    """None until a small body is given its place."""
    size: int
    meta: Metadata
    start: int | None = None
    """Where the body begins, if `file` is a segment."""
    unwritten: bytes | None = None
    checked: int | None = None
    """The file's time of change when its digest was last found right."""
    checking: asyncio.Future[bytes] | None = None


@dataclass
class FileBody:
    """A stored body that is read from its file."""

    file: BinaryIO
    size: int

    async def read(self, start: int, stop: int | None, piece: Piece) -> Chunks:
        stop = self.size if stop is None else stop
        while start < stop:
            want = min(stop - start, piece())
            chunk = await asyncio.to_thread(os.pread, self.file.fileno(), want, start)
            if not chunk:
                raise Unavailable("the stored body is short")
            start += len(chunk)
            yield chunk

    def close(self) -> None:
        self.file.close()


class Append(NamedTuple):
    """Bodies that go into one segment, one after another."""

    file: Path
    start: int
    entries: list[Entry]
    bodies: list[bytes]


@dataclass(eq=False)
class _Segment:
    file: Path
    length: int = 0
    used: int = 0
    entries: set[Entry] = field(default_factory=set)


class Damaged(Exception):
    """A stored body is gone, or is not what was stored."""


class Bodies:
    """The folder of a store. It is written on the database's thread, and so in order with that."""

    def __init__(self, folder: Path, capacity: float, database: SiteDatabase) -> None:
        self.unwritten_bytes = 0
        self._folder, self._later = folder, database.later
        self._most_gaps = _GAPS_OF_CAPACITY * capacity
        # The newest segment's gaps cannot be closed, so it must be small beside the limit.
        self._segment_bytes = min(SEGMENT_BYTES, self._most_gaps / 4)
        self._segments: dict[Path, _Segment] = {}
        self._newest: _Segment | None = None
        self._length = self._used = 0
        self._memory: OrderedDict[Entry, bytes] = OrderedDict()
        self._memory_bytes = 0
        self._reported, self._unreported = -QUIET_SECONDS, 0

    def files(self) -> dict[str, Path]:
        """Those that an earlier run left, by name."""
        if self._folder.exists() and not self._folder.is_dir():
            set_aside(self._folder, "it is not a folder", "The site starts with no items.")
        with suppress(OSError):  # A full disk. The folder is made again when it is needed.
            self._folder.mkdir(exist_ok=True)
            with os.scandir(self._folder) as found:
                return {each.name: self._folder / each.name for each in found if not each.is_dir()}
        return {}

    def new_file(self) -> Path:
        """Raises `OSError` if the folder is gone, and cannot be made again."""
        self._ensure_folder()
        return self._folder / secrets.token_hex(16)

    def enter(self, entry: Entry) -> None:
        """Takes charge of the body of a new entry, or of one that an earlier run left."""
        if entry.unwritten is not None:
            self.unwritten_bytes += entry.size
            self._remember(entry, entry.unwritten)
        elif entry.file and entry.start is not None:
            if (segment := self._segments.get(entry.file)) is None:
                segment = self._segments[entry.file] = _Segment(entry.file)
                with suppress(OSError):
                    segment.length = entry.file.stat().st_size
                    self._length += segment.length
            self._join(entry, segment)

    def release(self, entry: Entry, *, erase: bool = False) -> None:
        """Gives up a body. With `erase`, it does not linger in a segment's gap."""
        self._memory_bytes -= len(self._memory.pop(entry, b""))
        self.written(entry)
        if entry.file and entry.start is None:
            self.delete(entry.file)
        elif entry.file and entry.start is not None:
            if erase:
                self._later(partial(_erase, entry.file, entry.start, entry.size))
            self._leave(entry)

    def delete(self, file: Path) -> None:
        self._later(partial(_unlink, file))

    def assign(self, entries: Iterable[Entry]) -> list[Append]:
        """Gives a place to each of these bodies that has none. `write` then puts them there."""
        appends: list[Append] = []
        for entry in entries:
            if entry.file or entry.unwritten is None:
                continue
            if (segment := self._newest) is None or segment.length >= self._segment_bytes:
                file = self._folder / f"segment-{secrets.token_hex(8)}"
                segment = self._newest = self._segments[file] = _Segment(file)
            if not appends or appends[-1].file is not segment.file:
                appends.append(Append(segment.file, segment.length, [], []))
            appends[-1].entries.append(entry)
            appends[-1].bodies.append(entry.unwritten)
            entry.file, entry.start = segment.file, segment.length
            segment.length += entry.size
            self._length += entry.size
            self._join(entry, segment)
        return appends

    def write(self, append: Append) -> None:
        """For the database's thread. Raises `OSError`."""
        self._ensure_folder()
        with os.fdopen(os.open(append.file, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.seek(append.start)
            file.write(b"".join(append.bodies))

    def written(self, entry: Entry) -> None:
        """Its body need no longer be kept in memory."""
        if entry.unwritten is not None:
            entry.unwritten = None
            self.unwritten_bytes -= entry.size

    def delete_empty_segments(self) -> None:
        for segment in [each for each in self._segments.values() if not each.entries]:
            del self._segments[segment.file]
            self._length -= segment.length
            self.delete(segment.file)
            if segment is self._newest:
                self._newest = None

    @property
    def wasteful(self) -> bool:
        """Whether the gaps call for `vacate`."""
        share = _GAPS_OF_SEGMENTS * self._length + 2 * self._segment_bytes
        return self._length - self._used > min(self._most_gaps, share)

    async def vacate(self) -> tuple[list[Entry], list[Entry]]:
        """Empties the segment with the most gaps. Gives the entries moved, and the damaged ones."""
        segment = max(self._segments.values(), key=lambda each: each.length - each.used)
        if segment is self._newest:
            self._newest = None
        data = await asyncio.wrap_future(self._later(partial(_read, segment.file)))
        moved: list[Entry] = []
        damaged: list[Entry] = []
        for entry in list(segment.entries):
            start = entry.start or 0
            body = entry.unwritten or data[start : start + entry.size]
            if hashlib.sha256(body).digest() != entry.meta.digest:
                self._report(entry)
                damaged.append(entry)
                continue
            self.written(entry)
            self._leave(entry)
            entry.file, entry.start, entry.unwritten = None, None, body
            self.unwritten_bytes += entry.size
            moved.append(entry)
        return moved, damaged

    def at_hand(self, entry: Entry) -> bytes | None:
        """The body, if it can be had without waiting: from memory, or the kernel's page cache."""
        if (data := self._memory.get(entry)) is not None:
            self._memory.move_to_end(entry)
            return data
        if entry.unwritten is not None or entry.start is None or _NO_WAIT is None:
            return entry.unwritten
        buffer = bytearray(entry.size)
        try:
            descriptor = os.open(entry.file or "", os.O_RDONLY)
            try:
                os.preadv(descriptor, [buffer], entry.start, _NO_WAIT)
            finally:
                os.close(descriptor)
        except OSError:
            return None
        if hashlib.sha256(buffer).digest() != entry.meta.digest:
            return None
        self._remember(entry, data := bytes(buffer))
        return data

    async def open(self, entry: Entry, stored: Callable[[], bool]) -> bytes | Body | None:
        """Raises `Damaged`. None if it is no longer `stored`, or cannot be read for now."""
        while stored():
            if (data := self.at_hand(entry)) is not None:
                return data
            file = entry.file
            assert file
            body: bytes | Body | None = None
            try:
                if entry.size > SMALL:
                    body = await _open_large(entry, file)
                else:
                    body = await asyncio.to_thread(_checked, file, entry.start or 0, entry)
            except OSError as error:
                if error.errno not in _LOST:
                    return None  # Such as too many open files, which is no fault of the entry's.
            if isinstance(body, bytes) and stored():
                self._remember(entry, body)
            if body is not None:
                return body
            # Unless the body was moved or dropped meanwhile.
            if stored() and entry.file is file:
                self._report(entry)
                raise Damaged
        return None

    def _report(self, entry: Entry) -> None:
        self._unreported += 1
        if time.monotonic() > self._reported + QUIET_SECONDS:
            _log.warning(
                "%s is damaged or gone. Items that are dropped for that, and will be fetched "
                "again: %d since the last such warning.",
                entry.file,
                self._unreported,
            )
            self._reported, self._unreported = time.monotonic(), 0

    def _ensure_folder(self) -> None:
        if not self._folder.is_dir():
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            _log.warning("%s was gone, and has been made again.", self._folder)

    def _join(self, entry: Entry, segment: _Segment) -> None:
        segment.entries.add(entry)
        segment.used += entry.size
        self._used += entry.size

    def _leave(self, entry: Entry) -> None:
        assert entry.file
        segment = self._segments[entry.file]
        segment.entries.remove(entry)
        segment.used -= entry.size
        self._used -= entry.size

    def _remember(self, entry: Entry, data: bytes) -> None:
        if entry not in self._memory:
            self._memory[entry] = data
            self._memory_bytes += len(data)
            while self._memory_bytes > MEMORY:
                self._memory_bytes -= len(self._memory.popitem(last=False)[1])


async def _open_large(entry: Entry, file: Path) -> Body | None:
    changed = file.stat().st_ctime_ns
    if changed != entry.checked:
        # One pass over the file, however many ask for it meanwhile.
        if entry.checking is None or entry.checking.done():
            entry.checking = asyncio.ensure_future(asyncio.to_thread(_digest, file))
        if await asyncio.shield(entry.checking) != entry.meta.digest:
            return None
        entry.checked = changed
    return FileBody(file.open("rb", buffering=0), entry.size)


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _checked(path: Path, start: int, entry: Entry) -> bytes | None:
    with path.open("rb", buffering=0) as file:
        data = os.pread(file.fileno(), entry.size, start)
    return data if hashlib.sha256(data).digest() == entry.meta.digest else None


def _read(path: Path) -> bytes:
    """Nothing, if it cannot be read."""
    with suppress(OSError):
        return path.read_bytes()
    return b""


def _erase(path: Path, start: int, size: int) -> None:
    with suppress(OSError), path.open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), bytes(size), start)


def _unlink(path: Path) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        path.unlink()
