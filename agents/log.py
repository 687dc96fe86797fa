"""A site's request log, keyed by public key."""

from collections.abc import Sequence

from edgeflock.model.demand import Demand, Requests


class RequestLog:
    def __init__(self) -> None:
        self.last = Demand.of()

    def record(self, slot: int, keys: Sequence[bytes], requests: Requests) -> None:
        """Logs a whole slot, once, as it ends. `requests.user` indexes `keys`."""
        self.last = Demand.of(requests.zone, requests.item, requests.count)
