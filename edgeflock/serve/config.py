"""All that a live site is given, as plain data. `site_file.py` and `serve` each make it."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.policy import RequestPolicy
from edgeflock.crypto.identity import SiteIdentity
from edgeflock.model.network import Network
from edgeflock.model.scoring.objective import Objective
from edgeflock.runtime.plan import Policy
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.settings import ProxySettings

CAPACITY = "1GiB"
SIZE_UNIT = "10MiB"
LEAST_SLOT_SECONDS = 0.1
UNKNOWN_SIZE = float(1 << 50)
"""The size of an item whose number a site does not know yet. It fits nowhere."""


@dataclass(frozen=True)
class PolicyConfig:
    """The policy that the sites run together, and the world that it is shown."""

    text: str
    """As the user wrote it. Sites plan only with peers whose text is the same."""
    policy: Policy
    forecaster: Forecaster | None
    objective: Objective
    slot_seconds: float
    max_items: int
    seed: int = 0
    network: Network | None = None
    """A scenario's sites and links. Without it, the site and its peers, each linked to each."""

    @property
    def by_request(self) -> bool:
        return isinstance(self.policy, RequestPolicy)


@dataclass(frozen=True)
class SiteConfig:
    """One site, or the coordinator, which is a site that holds nothing and has no users."""

    identity: SiteIdentity
    folder: Path
    capacity: float
    settings: ProxySettings
    planning: PolicyConfig
    peer_listen: Address
    """For peers, the operator, and users with wallets. Port 0 is any free one."""
    listen: Address | None = None
    """For users alone."""
    metrics_listen: Address | None = None
    peers: tuple[Address, ...] = ()
    tls: bool = True
    certificate: CertificateFiles | None = None
    draining: bool = False
    coordinator: bool = False
    stop_seconds: float = 4.0
    """How long the requests under way may take, once the site is told to stop."""
    revocations: bytes = b""
    """The operator's signed list, if the site is given one besides those that peers pass on."""


def site_folder(state: Path, name: str) -> Path:
    return state.absolute() / f"site-{quote(name, safe='')}"
