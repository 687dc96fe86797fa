"""A cache that gossips: edgeflock run cdn --policy examples/gossip.py:Gossip --engine inline"""

from collections import Counter

from edgeflock import CachePolicy, Exchange, Floats, Ints, Message, Site


class Popular(Message):
    items: Ints
    sizes: Floats
    counts: Floats


class Gossip(CachePolicy):
    """Evicts what is least asked for, here and at the sites that it has heard from."""

    cooperate = True

    def __init__(self, fanout: int = 2, top: int = 20) -> None:
        self.fanout, self.top = fanout, top
        self.size: dict[int, float] = {}  # Of the items that it holds.
        self.asked: Counter[int] = Counter()

    def hit(self, item: int) -> None:
        self.asked[item] += 1

    def admits(self, item: int, size: float) -> bool:
        self.asked[item] += 1
        return size < self.capacity / 4

    def filled(self, item: int, size: float) -> None:
        self.size[item] = size

    def evicted(self, item: int) -> None:
        del self.size[item]

    def victim(self) -> int:
        return min(self.size, key=self.asked.__getitem__)

    def decide(self, site: Site) -> Exchange:
        best = sorted(site.held.tolist(), key=self.asked.__getitem__, reverse=True)[: self.top]
        news = Popular(best, [self.size[i] for i in best], [self.asked[i] for i in best])
        site.send(self.random.permutation(site.neighbourhood.linked())[: self.fanout], news)
        self.asked = Counter({i: n // 2 for i, n in self.asked.items() if n > 1})
        for _, heard in (yield):
            self.asked.update(dict(zip(heard.items.tolist(), heard.counts // 4, strict=True)))
            site.fetch(heard.items[:1], heard.sizes[:1])
