"""The metrics of a site's peers, purges and credentials, and its warnings of their expiry."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgeflock.serve.config import SiteConfig
from edgeflock.serve.proxy.cache import SiteCache

WARNING_DAYS = 30
"""A site warns, once a day, of an identity or a certificate that has less than this left."""
_DAY = 86_400
_CHECK_SECONDS = 60
_STATES = ("up", "draining", "slow", "down")
_log = logging.getLogger(__name__)


class SiteMetrics:
    """Adds itself to the cache's metrics."""

    def __init__(self, cache: SiteCache, config: Callable[[], SiteConfig]) -> None:
        self.config_ok = True
        """Whether the last attempt to read the settings again succeeded."""
        self._cache, self._config = cache, config
        cache.metrics.more.append(self.collect)

    def peer_states(self) -> dict[str, str]:
        """By name, or by address for a peer that has never answered."""
        fleet = self._cache.fleet
        states = dict.fromkeys(fleet.missing(), "down")
        for name, peer in fleet.peers.items():
            working = "draining" if peer.status.draining else "up"
            states[name] = working if peer.answering else "slow"
        return states

    def collect(self) -> Iterator[Metric]:
        cache, states = self._cache, sorted(self.peer_states().items())
        up = GaugeMetricFamily("edgeflock_peer_up", "Whether misses may ask it", labels=["peer"])
        state = GaugeMetricFamily(
            "edgeflock_peer_state", "1 for its state", labels=["peer", "state"]
        )
        for name, now in states:
            up.add_metric([name], now in ("up", "draining"))
            for each in _STATES:
                state.add_metric([name, each], each == now)
        items = GaugeMetricFamily("edgeflock_peer_items", "URLs known to be there", labels=["peer"])
        for name, peer in sorted(cache.fleet.peers.items()):
            items.add_metric([name], len(peer.holdings))
        asked = CounterMetricFamily(
            "edgeflock_peer_requests", "Misses that asked a peer", labels=["peer", "outcome"]
        )
        for labels, count in sorted(cache.peers.asked.items()):
            asked.add_metric(labels, count)
        ignored = CounterMetricFamily(
            "edgeflock_ignored_messages", "Peers' messages of no use", labels=["reason"]
        )
        for reason, count in sorted(cache.fleet.ignored.items()):
            ignored.add_metric([reason], count)
        yield from (up, state, items, asked, ignored)
        yield CounterMetricFamily("edgeflock_purges", "Applied", sum(cache.purges.last.values()))
        for name, about, level in (
            ("purges_caught_up", "Whether it has all its peers' purges", cache.purges.caught_up),
            ("revoked_keys", "Keys that it refuses", len(cache.fleet.revoked)),
            ("config_ok", "Whether the last reload succeeded", self.config_ok),
        ):
            yield GaugeMetricFamily(f"edgeflock_{name}", about, level)
        for what, when in self._expiries().items():
            yield GaugeMetricFamily(f"edgeflock_{what}_expiry_seconds", "In Unix time", when)

    async def warn_of_expiry(self) -> None:
        warned: set[tuple[str, float, int]] = set()
        while True:
            for what, when in self._expiries().items():
                days = int((when - time.time()) // _DAY)
                if days < WARNING_DAYS and (what, when, days) not in warned:
                    warned.add((what, when, days))
                    _log.warning(
                        "the site's %s %s at %s. Replace its file; no restart is needed.",
                        what,
                        "expired" if days < 0 else "expires",
                        time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when)),
                    )
            await asyncio.sleep(_CHECK_SECONDS)

    def _expiries(self) -> dict[str, float]:
        config = self._config()
        found = {"identity": config.identity.expires}
        if config.certificate and (when := config.certificate.expires()):
            found["certificate"] = when
        return found
