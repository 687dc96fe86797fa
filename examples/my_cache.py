"""A per-request cache of one's own: it evicts the item that was requested least for its size.

edgeflock run cdn --policy examples/my_cache.py:MyCache --policy lru --engine inline
"""

import edgeflock


class MyCache(edgeflock.CachePolicy):
    def __init__(self) -> None:
        self.size: dict[int, float] = {}
        self.worth: dict[int, float] = {}

    def filled(self, item: int, size: float) -> None:
        self.size[item], self.worth[item] = size, 1 / size

    def hit(self, item: int) -> None:
        self.worth[item] += 1 / self.size[item]

    def victim(self) -> int:
        return min(self.worth, key=self.worth.__getitem__)

    def evicted(self, item: int) -> None:
        del self.size[item], self.worth[item]
