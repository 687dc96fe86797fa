"""Saves what a per-request policy has learnt, and takes it up again after a restart or an upgrade.

The state is the policy's attributes, and its kernels trust their arrays. So a saved state is taken
up only if it is of the same policy and capacity, and is laid out as this build lays it out: the
same classes, attribute names and types of array. The build itself does not have to be the same.

A save copies the arrays while no one calls the policy, and then writes the copies while requests go
on. The file is a ZIP archive without compression, whose checksums keep damaged bytes from the
kernels. It takes the last one's place only when it is whole and synced.
"""

import asyncio
import logging
import os
from contextlib import suppress
from io import BytesIO
from typing import Any, NamedTuple
from zipfile import ZipFile

import msgpack
import numpy as np
from numpy.typing import NDArray

from edgeflock.agents.policies.caches.python_store import complete_released_stores
from edgeflock.agents.policies.flock_cache.released import restore
from edgeflock.agents.policy import RequestPolicy
from edgeflock.agents.task import describe
from edgeflock.model.guard import built_in
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from edgeflock.serve.config import PolicyConfig
from edgeflock.serve.fleet.numbering import SizedItem
from edgeflock.serve.proxy.disk.damage import set_aside
from edgeflock.serve.proxy.disk.database import SiteDatabase

Held = dict[int, SizedItem]
"""The items that the policy holds, by the hashes that it knows them by."""

FILE = "policy.state"
FORMAT = 1
_AFRESH = "The policy starts afresh, and the stored items stay."
_log = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """A copy of a policy's state, which shares nothing with the policy."""

    state: bytes
    arrays: list[NDArray[np.uint8]]
    held: Held


class SavedPolicy:
    """The file of one policy's state, beside a site's database."""

    def __init__(self, database: SiteDatabase, config: PolicyConfig, capacity: float) -> None:
        self._db = database
        self._path = database.path.with_name(FILE)
        self._partial = database.path.with_name(f"{FILE}.partial")
        # A user's file is a module named by its content, so a changed file starts afresh.
        self._key = f"{config.text} {float(capacity)} {type(config.policy).__module__}"
        self.only_in_memory = False
        """Whether the state that was loaded has to be saved again, being of a release's format."""

    def snapshot(self, policy: RequestPolicy, held: Held) -> Snapshot | None:
        """No one may call the policy meanwhile."""
        arrays: list[NDArray[np.uint8]] = []
        try:
            return Snapshot(pack_state(attributes(policy), arrays), arrays, held.copy())
        except TypeError as error:
            _log.warning("the policy's state will not survive a restart: %s", error)
            return None

    def write(self, snapshot: Snapshot) -> bool:
        """Waits for the disk, so call it on a thread. False if the last save has to stand."""
        try:
            with self._partial.open("wb") as file:
                with ZipFile(file, "w") as archive:
                    archive.writestr("about", msgpack.packb([FORMAT, self._key]))
                    archive.writestr("state", snapshot.state)
                    with archive.open("held", "w", force_zip64=True) as member:
                        # One by one, since other threads wait for each call to msgpack.
                        member.write(b"".join(map(_packed, snapshot.held.items())))
                    for place, array in enumerate(snapshot.arrays):
                        with archive.open(str(place), "w", force_zip64=True) as member:
                            member.write(array.data)
                file.flush()
                os.fsync(file.fileno())
            self._partial.replace(self._path)
        except OSError as error:
            _log.warning("cannot save the policy's state in %s: %s", self._path, error.strerror)
            with suppress(OSError):
                self._partial.unlink()
            return False
        return True

    async def load(self, policy: RequestPolicy, used: RequestPolicy) -> Held:
        """Gives the new `policy` its saved state. `used` is a copy that has served requests."""
        for useless in [self._partial] + [self._path] * self._db.origin_changed:
            with suppress(OSError):
                useless.unlink()
        members = await asyncio.to_thread(self._read) if self._path.exists() else None
        try:
            if members:
                saved, held = await asyncio.to_thread(_decoded, members)
            elif state := await self._from_database():
                if (names := restore(policy, state)) is not None:
                    return names
                saved, held = unpack_state(state)
                complete_released_stores(saved)
            else:
                return {}
            if not _fits(saved, policy, used):
                raise ValueError("its attributes differ from this build's")
        except Exception as error:
            _log.warning("the policy starts afresh: its state is of no use (%s)", describe(error))
            return {}
        vars(policy).update(saved)
        return dict(held)

    def _read(self) -> dict[str, bytes] | None:
        """The archive's members, unless it is damaged, or of another policy or format."""
        try:
            with ZipFile(self._path) as archive:
                if msgpack.unpackb(archive.read("about")) != [FORMAT, self._key]:
                    return None
                names = ["state", "held", *map(str, range(len(archive.namelist()) - 3))]
                return {name: archive.read(name) for name in names}
        except Exception as error:  # zipfile has a dozen for the ways in which a header is wrong.
            with suppress(OSError):
                set_aside(self._path, describe(error), _AFRESH)
            return None

    async def _from_database(self) -> bytes | None:
        """The state as release 32c4034 kept it, with its build's id after the key.

        That has no checksum. It is deleted before it is used, so damage cannot end the site twice.
        """
        query = "SELECT state FROM policy WHERE ?1 = substr(text, 1, length(text) - 13)"
        found = await self._db.read(query, self._key)
        if found:
            await self._db.write_durably("DELETE FROM policy", [()])
            self.only_in_memory = True
        return bytes(found[0][0]) if found else None


def _packed(held: tuple[int, SizedItem]) -> bytes:
    return bytes(msgpack.packb(held))


def _decoded(members: dict[str, bytes]) -> tuple[dict[str, Any], Held]:
    held = msgpack.Unpacker(BytesIO(members["held"]), use_list=False)
    state = unpack_state(members["state"], lambda place: members.pop(str(place)))
    return state, {id: item for id, item in held}  # noqa: C416  (dict() would hold other threads up)


def _fits(saved: dict[str, Any], new: RequestPolicy, used: RequestPolicy) -> bool:
    if built_in(new) and not saved.keys() >= attributes(new).keys():
        return False
    ours = attributes(used)
    # Within a user's own class, an attribute may be of one type now and of another later.
    return all(
        _same_layout(saved[name], ours[name])
        for name in saved.keys() & ours.keys()
        if built_in(new) or built_in(ours[name])
    )


def _same_layout(saved: Any, ours: Any) -> bool:
    if saved is None or ours is None:
        return True
    if isinstance(ours, np.ndarray):
        return isinstance(saved, np.ndarray) and (saved.dtype, saved.ndim) == (
            ours.dtype,
            ours.ndim,
        )
    if not built_in(ours):
        return not (built_in(saved) or isinstance(saved, np.ndarray))
    if type(saved) is not type(ours):
        return False
    if isinstance(ours, tuple):
        return len(saved) == len(ours) and all(map(_same_layout, saved, ours))
    first, second = attributes(saved), attributes(ours)
    return first.keys() == second.keys() and all(_same_layout(first[n], second[n]) for n in first)
