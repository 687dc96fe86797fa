"""A site in a Ray actor, and where on the cluster each one starts."""

import logging
import os
from collections import deque
from dataclasses import replace
from typing import Any

import cloudpickle
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from edgeflock.model.errors import InputError
from edgeflock.model.network import Network
from edgeflock.runtime.build import build_id
from edgeflock.runtime.cluster import ONE_THREAD
from edgeflock.runtime.layout import lay_out, machines
from edgeflock.serve.fleet.addresses import ANYWHERE
from edgeflock.serve.service_config import Deployment
from edgeflock.serve.site import LiveSite, tune_process

_CURE = "Choose another --port, --admin-port, --bind or --state."


class _WarningBuffer(logging.Handler):
    """Keeps the last few warnings for the service's process, which has the terminal."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.waiting: deque[str] = deque(maxlen=10)

    def emit(self, record: logging.LogRecord) -> None:
        self.waiting.append(self.format(record))


class SiteActor:
    """Holds a `LiveSite`. After a restart it holds none, until the service opens it again.

    A site's settings come pickled from the driver, which holds the cluster's token and so can run
    anything here.
    """

    def __init__(self) -> None:
        self._site: LiveSite | None = None
        self._warnings = _WarningBuffer()
        logging.getLogger("edgeflock").addHandler(self._warnings)
        tune_process()

    async def where(self) -> tuple[str, int, str]:
        return ray.util.get_node_ip_address(), os.getpid(), build_id()

    async def open(self, config: bytes) -> int:
        """Gives the port on which the site listens for its peers."""
        await self.close()
        self._site = LiveSite(cloudpickle.loads(config), _CURE)
        await self._site.open()
        return self._site.peer_port

    async def configure(self, config: bytes, sites_changed: bool) -> bool:
        """Also lets users in, the first time. False from an actor that has restarted."""
        if (site := self._site) is None:
            return False
        await site.reconfigure(cloudpickle.loads(config))
        if sites_changed:
            site.warm()
        if not site.cache.ready.is_set():
            await site.start()
        return True

    async def warnings(self) -> list[str] | None:
        """Those since the last call. None from an actor that has restarted."""
        waiting = self._warnings.waiting
        return [waiting.popleft() for _ in range(len(waiting))] if self._site else None

    async def close(self) -> None:
        site, self._site = self._site, None
        if site:
            await site.close()


def machine_of_each_site(network: Network, deployment: Deployment) -> dict[int, str]:
    """Ray's id of the machine that each site should run on."""
    shares = lay_out(network if deployment.address else replace(network, host=None), machines())
    found = {site: share.node for share in shares for site in share.sites.tolist()}
    if set(found.values()) != {this_machine()} and deployment.bind not in ANYWHERE:
        raise InputError(
            f"some sites are on other machines, and could not be reached on {deployment.bind}. "
            "Add --bind 0.0.0.0."
        )
    return found


def this_machine() -> str:
    return str(ray.get_runtime_context().get_node_id())


def start_actor(machine: str, deployment: Deployment) -> Any:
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
    return ray.remote(**options)(SiteActor).remote()
