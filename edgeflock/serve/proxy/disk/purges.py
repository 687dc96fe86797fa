"""What a purge covers, and the purges that a response on its way may have missed."""

import time
from collections import OrderedDict
from typing import NamedTuple

import msgpack

from edgeflock.serve.proxy.http.metadata import Metadata

MAX_TARGETS = 16
"""The keys or tags in one purge. Each may be as long as a URL."""
REMEMBERED = 20_000
"""Past this many, responses that were asked for before the forgotten ones are not stored."""


class Purge(NamedTuple):
    """Some keys (`url`), all that start with them (`prefix`), or all that have them as a `tag`."""

    kind: str
    targets: tuple[str, ...]
    before: tuple[float, ...] = ()
    """For a purge from format 1 or 2: for each key, it spares what was fetched after that time."""

    def covers(self, key: str, meta: Metadata) -> bool:
        if self.kind == "prefix":
            # The prefix "/" is of the hosts that share their keys, and not of each "//host/".
            hosts_own = key.startswith("//")
            return any(key.startswith(t) and not (hosts_own and t == "/") for t in self.targets)
        if self.kind == "tag":
            return not meta.tags.isdisjoint(self.targets)
        spared = dict(zip(self.targets, self.before, strict=False))
        return key in self.targets and meta.asked <= spared.get(key, meta.asked)

    def encode(self) -> bytes:
        return bytes(msgpack.packb(self._asdict()))

    @classmethod
    def decode(cls, data: bytes) -> "Purge":
        """A purge that this build cannot read covers everything: that is never wrong."""
        try:
            fields = msgpack.unpackb(data, use_list=False)
            purge = cls(fields["kind"], fields["targets"], tuple(map(float, fields["before"])))
            if purge.kind in ("url", "prefix", "tag") and isinstance(purge.targets, tuple):
                return purge._replace(targets=tuple(map(str, purge.targets)))
        except (ValueError, TypeError, LookupError, msgpack.UnpackException):
            pass
        return EVERYTHING


EVERYTHING = Purge("prefix", ("",))


class RecentPurges:
    """When this site applied its latest purges, by its own clock.

    A response that the site asked for before then may have left the origin before the purge.
    """

    def __init__(self) -> None:
        self._applied: OrderedDict[tuple[str, str], float] = OrderedDict()
        self._prefix_lengths: set[int] = set()
        self._latest = self._forgotten = 0.0

    def note(self, purge: Purge) -> None:
        now = time.time()
        self._latest = max(self._latest, now)
        for target, when in zip(purge.targets, purge.before or [now] * MAX_TARGETS, strict=False):
            key = purge.kind, target
            self._applied[key] = max(when, self._applied.pop(key, 0))
            if purge.kind == "prefix":
                self._prefix_lengths.add(len(target))
        while len(self._applied) > REMEMBERED:
            self._forgotten = max(self._forgotten, self._applied.popitem(last=False)[1])

    def voids(self, key: str, meta: Metadata) -> bool:
        if meta.asked > self._latest:
            return False
        names = [("url", key), *(("tag", tag) for tag in meta.tags)]
        names += [("prefix", key[:length]) for length in self._prefix_lengths]
        return meta.asked <= max(self._applied.get(name, self._forgotten) for name in names)
