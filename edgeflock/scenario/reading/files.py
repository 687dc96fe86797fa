"""Finds a scenario's files, and can carry them to another machine."""

import glob
import hashlib
import io
import os
import re
from bisect import bisect_right
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.util import find_spec
from os.path import getsize, isfile
from pathlib import Path
from typing import Any, BinaryIO, Self

from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits

BUILT_IN = Path(__file__).parents[1] / "builtin"
_ENDINGS = (
    r"(?i)(\.(log|[ct]sv|txt|(nd)?jsonl?|parquet|xlsx|dat|bin)([.-][\d-]+)?)?"
    r"(\.(gz|zstd?|zip|bz2|xz))?$"
)
_DIGEST_BYTES = 1 << 16
_EUA = ("site-optus-melbCBD.csv", "users-melbcbd-generated.csv")


@dataclass(frozen=True, eq=False)
class Source:
    """One file, on disk or in memory."""

    name: str
    content: str | bytes
    """Its path, or else all that it holds. With thousands of files, pathlib is too slow."""

    def open(self) -> BinaryIO:
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        try:
            return open(self.content, "rb", buffering=io.DEFAULT_BUFFER_SIZE)  # noqa: PTH123
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}. Make it readable.") from None

    def read(self) -> bytes:
        """All of it as stored. Its digest is taken now, which saves opening it again."""
        with self.open() as file:
            content = file.read()
        vars(self).setdefault("digest", hashlib.sha256(content).hexdigest())
        return content

    @cached_property
    def size(self) -> int:
        return len(self.content) if isinstance(self.content, bytes) else getsize(self.content)  # noqa: PTH202

    @cached_property
    def digest(self) -> str:
        with self.open() as file:
            digest = hashlib.sha256()
            while block := file.read(_DIGEST_BYTES):
                digest.update(block)
            return digest.hexdigest()

    def place(self, line: int, unit: str = "line") -> str:
        """A line of this source, as messages name it."""
        return f"{self.name}, {unit} {line}"

    def packed(self) -> Self:
        return replace(self, content=self.read())


@dataclass(frozen=True, eq=False)
class Joined(Source):
    """Several small files, one after another, under the name of the first."""

    parts: tuple[Source, ...]
    starts: tuple[int, ...]
    """The line at which each part begins."""
    same_first_line: bool

    def place(self, line: int, unit: str = "line") -> str:
        at = bisect_right(self.starts, line) - 1
        return self.parts[at].place(line - self.starts[at] + 1, unit)


class NotAlike(Exception):
    """The parts of a `Joined` source have to be read one by one."""


@dataclass(frozen=True, eq=False)
class Files:
    folder: Path
    data: Path | None
    built_in: bool = False
    found: dict[str, tuple[Source, ...]] = field(default_factory=dict)
    read: dict[Hashable, Any] = field(default_factory=dict, init=False)
    """What was made of them. It is not pickled."""

    @classmethod
    def of(cls, folder: Path, data: str | Path | None, *, built_in: bool = False) -> Self:
        if data is not None and not os.path.isdir(data):  # noqa: PTH112
            raise InputError(f"--data {data}: no such folder. Name the one that holds the files.")
        return cls(folder.absolute(), None if data is None else Path(data).absolute(), built_in)

    def __reduce__(self) -> tuple[Any, ...]:
        return Files, (self.folder, self.data, self.built_in, self.found)

    def packed(self) -> Self:
        found = {name: tuple(map(Source.packed, each)) for name, each in self.found.items()}
        return replace(self, found=found)

    def digest(self, name: str) -> list[str]:
        return [source.digest for source in self.found[name]]

    def sources(self, name: str, place: str) -> tuple[Source, ...]:
        """The file of that name, or the files that match it, in natural order."""
        if name not in self.found:
            paths = (
                [str(_topohub(name, place))] if name.startswith("topohub:") else self._seek(name)
            )
            if not paths:
                raise InputError(f"{place}: {self._absence(name)}")
            limits.at_most(limits.FILES, len(paths), "files", place)
            names = [name] if len(paths) == 1 and not glob.has_magic(name) else _short(paths)
            self.found[name] = tuple(map(Source, names, paths))
        return self.found[name]

    def _seek(self, name: str) -> list[str]:
        if "\0" in name:
            return []
        name = os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111
        folders = [*[BUILT_IN] * self.built_in, self.folder, *filter(None, [self.data])]
        for folder in folders:
            for pattern in (glob.escape(name), name):
                if paths := _matching(folder, pattern):
                    return paths
        # Data sets come in folders of their own, which --data need not spell out.
        for below in ("*/", "*/*/") if self.data and not Path(name).is_absolute() else ():
            if paths := _matching(folders[-1], below + glob.escape(name)):
                if len({Source(name, path).digest for path in paths}) > 1:
                    raise InputError(
                        f"--data holds several files named {name!r}: {paths[0]} and {paths[1]}. "
                        "Name the folder of the one to use."
                    )
                return paths[:1]
        return []

    def _absence(self, name: str) -> str:
        if name in _EUA:
            absent = f", and is not in {self.data}" if self.data else ""
            return (
                f"{name} is part of the EUA data set{absent}. Get it with "
                "`git clone https://github.com/swinedge/eua-dataset`, and add `--data eua-dataset`."
            )
        folders = [self.folder, *filter(None, [self.data])]
        pattern = glob.escape(str(Path(name.replace("\0", "")).parent)) + "/*"
        near = [Path(path).name for folder in folders for path in _matching(folder, pattern)]
        hint = suggest(Path(name).name, near)
        cure = hint if hint.startswith("Did") else "Mend the name, or give its folder with --data."
        return f"there is no file {name!r} in {' or '.join(map(str, folders))}. {cure}"


def natural_order(name: str) -> str:
    """A sort key that puts "day2" before "day10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _matching(folder: Path, pattern: str) -> list[str]:
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    names.sort(key=natural_order)
    paths = (os.path.join(folder, name) for name in names)  # noqa: PTH118
    return list(filter(isfile, paths))


def site_names(sources: Sequence[Source]) -> list[str]:
    """For `site = "file"`: each file's name without its endings, or else its folder's name.

    >>> site_names([Source(name, b"") for name in ("AMS.log", "AMS.log.2.gz", "FRA.csv")])
    ['AMS', 'AMS', 'FRA']
    """
    paths = [Path(source.name) for source in sources]
    names = [re.sub(_ENDINGS, "", path.name) or path.name for path in paths]
    folders = [path.parent.name for path in paths]
    # Where one name comes in several folders, as in ams/access.log, the folders are the sites.
    return folders if len(set(zip(folders, names, strict=True))) > len(set(names)) else names


def _short(paths: list[str]) -> list[str]:
    here = f"{Path.cwd()}{os.sep}"
    return [path.removeprefix(here) for path in paths]


def _topohub(name: str, place: str) -> Path:
    if not (package := find_spec("topohub")) or not package.origin:
        raise InputError(f"{place}: {name} needs the topohub package. Run: pip install topohub")
    folder = Path(package.origin).parent / "data"
    known = {
        f"topohub:{path.relative_to(folder).with_suffix('').as_posix()}": path
        for path in sorted(folder.rglob("*.json"))
    }
    if name not in known:
        raise InputError(f"{place}: there is no network {name!r}. {suggest(name, known)}")
    return known[name]
