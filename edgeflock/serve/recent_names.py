"""The names of the items that a site was lately asked for, by the hashes that its policy uses.

Names go into a new table, and when that is half the limit it takes the old one's place. Each is
kept as one string, so the tables hold nothing that Python's collector has to walk while users wait.
"""

from collections.abc import Mapping

from edgeflock.serve.fleet.numbering import SizedItem


class RecentNames:
    """Has at most `most` names, and at least the latest half of those."""

    def __init__(self, most: int) -> None:
        self._half = max(most // 2, 1)
        self._new: dict[int, str] = {}
        self._old: dict[int, str] = {}

    def add(self, names: Mapping[int, SizedItem]) -> None:
        for id, (item, size) in names.items():
            if id not in self._new:
                if len(self._new) >= self._half:
                    self._new, self._old = {}, self._new
                self._new[id] = f"{size} {item}"

    def get(self, id: int) -> SizedItem | None:
        size, _, item = (self._new.get(id) or self._old.get(id, "")).partition(" ")
        return (item, int(size)) if size else None
