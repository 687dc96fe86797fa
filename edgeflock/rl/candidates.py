"""What a learning agent sees of one site, and what its action does there.

A catalogue may have millions of items, and an observation has a fixed number of rows. So in each
slot a site shortlists its candidates, by requests for their size: the best items that it lacks, and
the worst that it holds, which get at most half of the rows. Each candidate is a row of features
from 0 to 1, and an action gives each row a priority. Held items outside the shortlist stay, and the
rest of the space is filled in order of priority, passing over what does not fit. So no action can
overfill a site, and a site of any size can change its contents over some slots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgeflock.agents.numbering import renumber
from edgeflock.model.arrays import SLACK, Floats, Ints, floats
from edgeflock.protocol.message import Items, Message
from edgeflock.protocol.slot import check_counts

Observation = NDArray[np.float32]

CANDIDATES = 32
FEATURES = (
    "present",
    "held",
    "size",
    "requests",
    "share",
    "density",
    "neighbours_density",
    "neighbours_holding",
)
# The feature `requests` is one half at this many in a slot.
_HALF_REQUESTS = 10


class Digest(Message):
    """Site to linked sites: the shares of its requests that its top items have, and its items."""

    item: Items
    share: Floats
    held: Items

    def __post_init__(self) -> None:
        check_counts(self.share, self.item)


def digest(item: Ints, count: Floats, held: Ints, most: int) -> Digest:
    top = np.argsort(-count, kind="stable")[:most]
    # Single precision halves the bytes, and is all that an observation keeps.
    share = (count[top] / (count.sum() or 1)).astype(np.float32)
    return Digest(item[top], floats(share), held)


@dataclass(frozen=True, eq=False)
class Candidates:
    """One site's shortlist in one slot."""

    observation: Observation
    items: Ints
    sizes: Floats
    staying: Ints
    """The held items that are not candidates."""
    room: float
    """The space that those leave."""

    @classmethod
    def of(
        cls,
        rows: int,
        demand: tuple[Ints, Floats],
        held: Ints,
        heard: Sequence[Digest],
        capacity: float,
        catalogue_size: Floats,
    ) -> Self:
        """`demand` is the site's own, by item. `heard` is what its neighbours told it."""
        lists = [demand[0], held, *(each.item for each in heard), *(each.held for each in heard)]
        items, entry = renumber(np.concatenate(lists))
        ends = np.cumsum([len(demand[0]), len(held), sum(len(each.item) for each in heard)])
        own, mine, asked_near, held_near = np.split(entry, ends)
        known, neighbours = len(items), len(heard) or 1
        count = np.bincount(own, demand[1], known)
        is_held = np.bincount(mine, minlength=known) > 0
        near_shares = np.concatenate([floats(), *(each.share for each in heard)])
        near_share = np.bincount(asked_near, near_shares, known) / neighbours
        holding = np.bincount(held_near, minlength=known) / neighbours

        size = catalogue_size[items]
        space = size / max(capacity, SLACK)
        share = count / (count.sum() or 1)
        density, near_density = share / space, near_share / space
        ranked = np.argsort(-(density + near_density), kind="stable")
        ranked = ranked[size[ranked] <= capacity + SLACK]
        chosen = _shortlisted(ranked, is_held[ranked], rows)

        columns = (
            np.ones(known),
            is_held,
            np.minimum(space, 1),
            count / (count + _HALF_REQUESTS),
            share,
            density / (density + 1),
            near_density / (near_density + 1),
            holding,
        )
        observation = np.zeros((rows, len(FEATURES)), np.float32)
        observation[: len(chosen)] = np.array(columns)[:, chosen].T
        is_held[chosen] = False
        room = capacity - size[is_held].sum()
        return cls(observation, items[chosen], size[chosen], items[is_held], float(room))

    def chosen(self, priority: Floats) -> list[int]:
        """What the site is to hold. Only candidates with a priority above 0 are considered."""
        held, room = self.staying.tolist(), self.room + SLACK
        priority = priority[: len(self.items)]
        order = np.argsort(-priority, kind="stable")[: np.count_nonzero(priority > 0)]
        for item, size in zip(self.items[order].tolist(), self.sizes[order].tolist(), strict=True):
            if size <= room:
                held.append(item)
                room -= size
        return list(held)


def _shortlisted(ranked: Ints, is_held: NDArray[np.bool_], rows: int) -> Ints:
    """The first of `ranked` that are not held and the last that are, still in order."""
    held, lacking = np.flatnonzero(is_held), np.flatnonzero(~is_held)
    held_rows = min(len(held), max(rows // 2, rows - len(lacking)))
    kept = np.concatenate((held[len(held) - held_rows :], lacking[: rows - held_rows]))
    return ranked[np.sort(kept)]


def checked_rows(candidates: int) -> int:
    if not isinstance(candidates, int) or candidates < 2:
        raise ValueError(f"candidates cannot be {candidates!r}. Give a whole number from 2 up.")
    return candidates


def checked_action(action: ArrayLike, shape: tuple[int, ...]) -> Floats:
    priority = floats(action)
    if priority.shape != shape:
        raise ValueError(
            f"an action has a priority for each candidate, in the shape {shape}. "
            f"This one has the shape {priority.shape}. Set `candidates` as it was in training."
        )
    if np.isnan(priority).any():
        raise ValueError("an action's priorities must be numbers, and this one has a NaN.")
    return priority
