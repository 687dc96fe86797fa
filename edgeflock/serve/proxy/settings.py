"""The settings that all the proxies of a service share."""

from dataclasses import dataclass
from functools import cached_property

from edgeflock.crypto.handshake import SESSION_SECONDS
from edgeflock.serve.proxy.http.balancers import Balancers
from edgeflock.serve.proxy.http.cache_key import normal_target
from edgeflock.serve.proxy.http.listener import Limits
from edgeflock.serve.proxy.routing import OriginSettings, Routing, Rule

_DAY = 86_400


@dataclass(frozen=True)
class ProxySettings:
    """How a proxy treats its origin, its users and its logs."""

    origin: str
    """A URL or a folder, for any host that `origins` does not name. It may be empty."""
    keep_misses: bool = True
    """Whether recent misses use the space that a slot policy leaves free."""
    fresh_seconds: float = 600.0
    """A response's lifetime when the origin gives none."""
    session_seconds: float = SESSION_SECONDS
    origin_seconds: float = 30.0
    idle_seconds: float = 180 * _DAY
    keep_seconds: float = 365 * _DAY
    public: bool = False
    stale_if_error: float = 0.0
    """The seconds of RFC 5861's directive, for responses that do not carry it."""
    stale_while_revalidate: float = 0.0
    access_log: str | None = None
    """The folder for the sites' access logs."""
    max_connections: int = Limits().connections
    send_seconds: float = Limits().send_seconds
    backups: tuple[str, ...] = ()
    """Tried in turn while `origin` does not answer."""
    origins: tuple[OriginSettings, ...] = ()
    rules: tuple[Rule, ...] = ()
    pass_address: bool = False
    """Whether the origin gets X-Forwarded-For and X-Forwarded-Proto."""
    trusted_balancers: tuple[str, ...] = ()
    """Addresses and networks whose word on those two is taken."""
    log_bytes: float = 1 << 30
    """The most that the request log may take on disk."""

    @cached_property
    def routing(self) -> Routing:
        any_other = [OriginSettings((self.origin, *self.backups))] if self.origin else []
        return Routing([*self.origins, *any_other], self.rules)

    @cached_property
    def balancers(self) -> Balancers:
        return Balancers(self.trusted_balancers)

    def key_of(self, host: str, target: str, prefix: bool = False) -> str:
        """The key of a public URL, or with `prefix` the start of keys. Raises `ValueError`."""
        if not prefix:
            return self.routing.route(host, target).key
        # A prefix may end within a segment, where dots are only the start of a name.
        whole = self.routing.key_start(host) + normal_target(f"{target}x")[:-1]
        return self.routing.rule_of(whole).without_ignored_query(whole)

    def limits(self) -> Limits:
        return Limits(self.max_connections, self.send_seconds)
