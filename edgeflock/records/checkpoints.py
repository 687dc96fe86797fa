"""A run's checkpoints: msgpack records and their SHA-256, in a file for each slot.

A checkpoint is a header, the state of each node, and a digest of all that. The header has the next
slot, each policy's running totals, and how long each of the run's tables was, so that a resumed run
can cut off the rows written since. A file appears only once it is whole. The last two are kept: if
the newer is damaged, the user can delete it and go on from the older.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain, islice
from pathlib import Path
from typing import Any

import msgpack

from edgeflock.emulation.scorer import PolicyState
from edgeflock.model.errors import InputError
from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.records.storage import replacing, writing
from edgeflock.runtime.build import build_id

FORMAT = 1
_KEPT = 2
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class Checkpoint:
    slot: int
    """The first slot that is still to be played."""
    lengths: dict[str, int]
    """How long each of the run's tables was."""
    policy_states: list[PolicyState]
    states: Iterable[tuple[int, bytes]]


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, checkpoint: Checkpoint) -> None:
        header = {
            "format": FORMAT,
            "build": build_id(),
            "slot": checkpoint.slot,
            "lengths": checkpoint.lengths,
            "policy_states": pack_state(checkpoint.policy_states),
        }
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        with replacing(self.folder / f"slot-{checkpoint.slot:09}.msgpack") as file:
            digest = sha256()
            for record in map(msgpack.packb, chain([header], checkpoint.states, [None])):
                digest.update(record)
                file.write(record)
            file.write(digest.digest())
        for old in self._files()[:-_KEPT]:
            old.unlink()

    def latest(self) -> Checkpoint | None:
        """The newest checkpoint, unless another build of edgeflock wrote it.

        Agents' state is not carried between builds. A run is deterministic, so it is played again
        from slot 0 instead, and no result mixes two versions of a policy.
        """
        if not (files := self._files()):
            return None
        path = files[-1]
        if not _intact(path):
            raise InputError(
                f"{path} is damaged. Delete that one file and run again with --resume: the run "
                "then goes on from the checkpoint before it, or from the start."
            )
        header = next(_records(path))
        if header["format"] > FORMAT:
            raise InputError(f"{path} is in format {header['format']}. Upgrade edgeflock.")
        if header["build"] != build_id():
            self.clear()
            return None
        policy_states = unpack_state(header["policy_states"])
        return Checkpoint(
            header["slot"], header["lengths"], policy_states, islice(_records(path), 1, None)
        )

    def clear(self) -> None:
        """Removes the checkpoints, and nothing else that the folder may hold."""
        with suppress(OSError):
            for file in [*self._files(), *self.folder.glob(".slot-*.msgpack.partial")]:
                file.unlink()
            self.folder.rmdir()

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("slot-*.msgpack"))


def _intact(path: Path) -> bool:
    digest, left = sha256(), path.stat().st_size - _DIGEST_BYTES
    with path.open("rb") as file:
        while left > 0 and (block := file.read(min(left, 1 << 20))):
            digest.update(block)
            left -= len(block)
        return file.read() == digest.digest()


def _records(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        yield from iter(msgpack.Unpacker(file, max_buffer_size=0).unpack, None)
