"""The settings of a live service and of each of its sites, as plain data."""

from dataclasses import dataclass
from pathlib import Path

from edgeflock.crypto.credentials import Wallet
from edgeflock.runtime.plan import Plan
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.settings import ProxySettings


@dataclass(frozen=True)
class ServiceConfig:
    """What a service runs: its network, its policy and how its proxies behave."""

    plan: Plan
    """Each site is one zone. Items have numbers and sizes only once they have been asked for."""
    distances: list[list[float]]
    """Between sites. Infinite where one is too far from another to be worth a look-up."""
    settings: ProxySettings
    slot_seconds: float
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Deployment:
    """Where a service runs, and how it is reached."""

    state: Path
    port: int
    """The first site's port for users."""
    bind: str = "127.0.0.1"
    hostnames: tuple[str, ...] = ()
    """More names for the sites' certificates."""
    address: str | None = None
    """A Ray cluster's."""
    admin_port: int | None = None
    """In public mode, the first site's port for peers and operators. None for any free ones."""
    certificate: CertificateFiles | None = None
    tls: bool = True


@dataclass(frozen=True)
class SiteConfig:
    """What one site's actor is given when it opens."""

    wallet: Wallet
    authority: str
    identity: bytes
    """Its TLS key and certificate, from the operator's authority."""
    folder: Path
    distances: list[float]
    settings: ProxySettings
    deployment: Deployment
