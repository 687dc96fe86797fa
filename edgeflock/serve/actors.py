"""Starts a service's actors on Ray, and makes what each site needs to open."""

import ipaddress
import socket
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import InputError
from edgeflock.model.network import Network
from edgeflock.runtime.cluster import ONE_THREAD
from edgeflock.runtime.layout import lay_out, machines
from edgeflock.serve.config import Deployment, ServiceConfig, SiteConfig
from edgeflock.serve.item_index import Additions

_ANYWHERE = ("0.0.0.0", "::")


@dataclass(eq=False)
class ActorState:
    """One actor as the service knows it: where it runs, and how much it has been told."""

    name: str
    actor: Any
    site: int | None
    """None for the coordinator."""
    pid: int = 0
    host: str = ""
    peer_port: int | None = None
    epoch: int = -1
    """The count of changes to the sites that it has been opened for."""
    syncs: int = 0
    """The updates that it has answered since."""
    additions: Additions | None = None
    revoked: frozenset[bytes] = frozenset()
    purges: int = 0
    problem: str = ""

    def url(self, scheme: str, port: int | None) -> str:
        return f"{scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{port}"


def machine_of_each_site(network: Network, deployment: Deployment) -> dict[int, str]:
    """Ray's id of the machine that each site should run on."""
    shares = lay_out(network if deployment.address else replace(network, host=None), machines())
    found = {site: share.node for share in shares for site in share.sites.tolist()}
    if set(found.values()) != {this_machine()} and deployment.bind not in _ANYWHERE:
        raise InputError(
            f"some sites are on other machines, and could not be reached on {deployment.bind}. "
            "Add --bind 0.0.0.0."
        )
    return found


def this_machine() -> str:
    return str(ray.get_runtime_context().get_node_id())


def start_actor(kind: type, machine: str, deployment: Deployment) -> Any:
    """Ray restarts it whenever it dies, on another machine if this one has gone."""
    options: dict[str, Any] = {
        "num_cpus": 0,
        # Ray puts an actor that asks for nothing on any machine, whichever it prefers.
        "memory": 1 << 20,
        "max_restarts": -1,
        "scheduling_strategy": NodeAffinitySchedulingStrategy(machine, soft=True),
    }
    if deployment.address:
        options["runtime_env"] = {"env_vars": ONE_THREAD}
    return ray.remote(**options)(kind).remote()


def reachable_host(machine_address: str, deployment: Deployment) -> str:
    return machine_address if deployment.bind in _ANYWHERE else deployment.bind


def site_config(
    site: int, host: str, config: ServiceConfig, deployment: Deployment, operator: Operator
) -> SiteConfig:
    """The site's settings, with a new wallet and a certificate for every name that it has."""
    name, hosts = config.plan.world.network.names[site], [host, *deployment.hostnames]
    if deployment.bind in _ANYWHERE or _is_loopback(host):
        hosts += ["localhost", "127.0.0.1", "::1"]
    if deployment.bind in _ANYWHERE and not deployment.address:
        hosts.append(socket.gethostname())
    wallet, identity = operator.equip(name, hosts)
    folder = deployment.state.absolute() / f"site-{quote(name, safe='')}"
    return SiteConfig(
        wallet,
        operator.authority,
        identity,
        folder,
        config.distances[site],
        config.settings,
        deployment,
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
