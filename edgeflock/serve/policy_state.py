"""Saves what a per-request policy has learnt, and takes it up again after a restart or an upgrade.

The state is the policy's attributes, and its kernels trust their arrays. So a saved state is taken
up only if it is of the same policy and capacity, and is laid out as this build lays it out: the
same classes, attribute names and types of array. The build itself does not have to be the same.
"""

import logging
from typing import Any

import numpy as np

from edgeflock.agents.policy import RequestPolicy
from edgeflock.agents.task import describe
from edgeflock.model.guard import built_in
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from edgeflock.serve.config import PolicyConfig
from edgeflock.serve.fleet.numbering import SizedItem
from edgeflock.serve.proxy.disk.database import SiteDatabase

Held = dict[int, SizedItem]
"""The items that the policy holds, by the hashes that it knows them by."""

_log = logging.getLogger(__name__)


class SavedPolicy:
    """One policy's row in a site's database."""

    def __init__(self, database: SiteDatabase, config: PolicyConfig, capacity: float) -> None:
        self._db = database
        # A user's file is a module named by its content, so a changed file starts afresh.
        self._key = f"{config.text} {float(capacity)} {type(config.policy).__module__}"

    def save(self, policy: RequestPolicy, held: Held) -> None:
        """No one may call the policy meanwhile."""
        try:
            state = pack_state([attributes(policy), held])
        except TypeError as error:
            _log.warning("the policy's state will not survive a restart: %s", error)
            return
        self._db.write("REPLACE INTO policy VALUES (?, ?)", [(self._key, state)])
        self._db.write("DELETE FROM policy WHERE text != ?", [(self._key,)])

    async def load(self, policy: RequestPolicy, used: RequestPolicy) -> Held:
        """Gives the new `policy` its saved state. `used` is a copy that has served requests."""
        # Format 2 had the build's id after the key.
        query = "SELECT state FROM policy WHERE ?1 IN (text, substr(text, 1, length(text) - 13))"
        for (state,) in await self._db.read(query, self._key):
            try:
                saved, held = unpack_state(state)
                if not _fits(saved, policy, used):
                    raise ValueError("its attributes differ from this build's")
            except Exception as error:
                _log.warning(
                    "the policy starts afresh: its state is of no use (%s)", describe(error)
                )
                break
            vars(policy).update(saved)
            return dict(held)
        return {}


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
