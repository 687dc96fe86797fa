"""The settings that all the proxies of a service share."""

from dataclasses import dataclass

from edgeflock.crypto.handshake import SESSION_SECONDS
from edgeflock.serve.proxy.http.listener import Limits

_DAY = 86_400


@dataclass(frozen=True)
class ProxySettings:
    """How a proxy treats its origin, its users and its logs."""

    origin: str
    """A URL, or a folder."""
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

    def limits(self) -> Limits:
        return Limits(self.max_connections, self.send_seconds)
