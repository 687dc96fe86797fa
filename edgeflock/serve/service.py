"""The process of `edgeflock serve`. It starts the actors, and keeps them told and running."""

import asyncio
import ipaddress
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.crypto.operator import REVOKED, Operator
from edgeflock.model.errors import InputError, RunError
from edgeflock.runtime.build import check_build, for_workers
from edgeflock.runtime.cluster import ONE_THREAD, cluster
from edgeflock.runtime.layout import lay_out, machines
from edgeflock.runtime.ray_engine import START_SECONDS
from edgeflock.serve.config import ServiceConfig
from edgeflock.serve.coordinator import CoordinatorActor
from edgeflock.serve.item_index import Additions, ItemIndex
from edgeflock.serve.node import SlotClock, Status, Update
from edgeflock.serve.site import SiteActor, SiteConfig

SYNC_SECONDS = 0.25
_STOP_SECONDS = 8
_ANYWHERE = ("0.0.0.0", "::")


@dataclass(frozen=True)
class Deployment:
    """Where a service runs."""

    state: Path
    port: int
    bind: str = "127.0.0.1"
    hostnames: tuple[str, ...] = ()
    """More names for the sites' certificates."""
    address: str | None = None


@dataclass
class _ActorState:
    """One actor, and how much it has been told."""

    name: str
    actor: Any
    pid: int = 0
    additions: Additions | None = None
    revoked: frozenset[bytes] = frozenset()
    purges: int = 0


class Service:
    """No request passes through here, and no count of demand."""

    def __init__(
        self,
        config: ServiceConfig,
        operator: Operator,
        deployment: Deployment,
        announce: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self._config, self._operator, self._deployment = config, operator, deployment
        self._announce, self._warn = announce, warn
        self._network = config.plan.world.network
        self._plan = for_workers(config.plan)
        self._clock = SlotClock(time.time(), config.slot_seconds)
        self._index = ItemIndex()
        self._revoked = operator.revoked()
        self._purged: dict[str, float] = {}
        self._purges: list[tuple[str, float]] = []
        self._urls: dict[int, str] = {}
        self._last_problem: dict[int, str] = {}
        self._links: list[_ActorState] = []

    def run(self) -> None:
        """Serves until SIGTERM or SIGINT."""
        with cluster(self._deployment.address):
            self._start_actors()
            asyncio.run(self._until_signal())

    def _start_actors(self) -> None:
        network = self._network if self._deployment.address else replace(self._network, host=None)
        shares = lay_out(network, machines())
        node = {site: share.node for share in shares for site in share.sites.tolist()}
        here = ray.get_runtime_context().get_node_id()
        if set(node.values()) != {here} and self._deployment.bind not in _ANYWHERE:
            raise InputError(
                f"some sites are on other machines, and could not be reached on "
                f"{self._deployment.bind}. Add --bind 0.0.0.0."
            )
        for site, name in enumerate(network.names):
            self._links.append(_ActorState(name, self._actor(SiteActor, node[site])))
        if any(isinstance(p, CentralPolicy) for p in self._config.plan.policies.values()):
            self._links.append(_ActorState("coordinator", self._actor(CoordinatorActor, here)))

    def _actor(self, kind: type, node: str) -> Any:
        options: dict[str, Any] = {
            "num_cpus": 0,
            # Ray puts an actor that asks for nothing on any machine, whichever it prefers.
            "memory": 1 << 20,
            "max_restarts": -1,
            "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=True),
        }
        if self._deployment.address:
            options["runtime_env"] = {"env_vars": ONE_THREAD}
        return ray.remote(**options)(kind).remote()

    async def _until_signal(self) -> None:
        serving = asyncio.create_task(self._serve())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, serving.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await serving
        finally:
            closing = [link.actor.close.remote() for link in self._links]
            ray.wait(closing, num_returns=len(closing), timeout=_STOP_SECONDS)

    async def _serve(self) -> None:
        numbers = range(len(self._links))
        try:
            async with asyncio.timeout(START_SECONDS):
                # Every site's purges are known before any site listens.
                await asyncio.gather(*map(self._open, numbers))
                await asyncio.gather(*map(self._sync, numbers))
        except RayTaskError as error:
            raise error.cause from None
        except (RayError, TimeoutError):
            raise RunError(
                "an actor did not start. Check that every machine has edgeflock and free memory."
            ) from None
        for number in numbers:
            self._announce(self._line(number))
        await asyncio.gather(self._watch_revocations(), *map(self._supervise, numbers))

    async def _supervise(self, number: int) -> None:
        link, well = self._links[number], True
        while True:
            due = time.monotonic() + SYNC_SECONDS
            while time.monotonic() < due and (link.revoked is self._revoked or not well):
                await asyncio.sleep(0.025)
            try:
                if well and await self._sync(number):
                    continue
                await self._open(number)
                if well := await self._sync(number):
                    self._last_problem.pop(number, None)
                    self._announce(self._line(number))
            except RayTaskError as error:
                well = False
                self._problem(number, str(error.cause))
            except RayError:
                well = False
                self._problem(number, "its actor died, and is being restarted")
                if not await asyncio.to_thread(_cluster_lives):
                    raise RunError("the Ray cluster has gone. Start the service again.") from None

    async def _open(self, number: int) -> None:
        link = self._links[number]
        machine, link.pid, build = await link.actor.where.remote()
        if self._deployment.address:
            check_build(build, f"Machine {machine}")
        post = [self._post(number, machine)] if number < self._network.sites else []
        actors = [each.actor for each in self._links]
        link.additions, link.revoked, link.purges = None, frozenset(), 0
        self._hear(
            number, await link.actor.open.remote(self._plan, self._clock, number, actors, *post)
        )

    def _post(self, site: int, machine: str) -> SiteConfig:
        deployment, name = self._deployment, self._network.names[site]
        host = machine if deployment.bind in _ANYWHERE else deployment.bind
        self._urls[site] = (
            f"https://{f'[{host}]' if ':' in host else host}:{deployment.port + site}"
        )
        hosts = [host, *deployment.hostnames]
        if deployment.bind in _ANYWHERE or _is_loopback(host):
            hosts += ["localhost", "127.0.0.1", "::1"]
        if deployment.bind in _ANYWHERE and not deployment.address:
            hosts.append(socket.gethostname())
        wallet, identity = self._operator.equip(name, hosts)
        return SiteConfig(
            wallet,
            self._operator.authority,
            identity,
            deployment.state.absolute() / f"site-{quote(name, safe='')}",
            deployment.bind,
            deployment.port + site,
            self._config.distances[site],
            self._config.settings,
        )

    async def _sync(self, number: int) -> bool:
        """False if the actor has restarted."""
        link, revoked, purges = self._links[number], self._revoked, len(self._purges)
        additions = self._index.since(link.additions)
        fresh = revoked - link.revoked if revoked is not link.revoked else frozenset()
        update = Update(additions, fresh, dict(self._purges[link.purges :]), self._urls)
        if (reply := await link.actor.sync.remote(update)) is None:
            return False
        link.additions, link.revoked, link.purges = additions, revoked, purges
        self._hear(number, reply)
        return True

    def _hear(self, number: int, reply: Status) -> None:
        if reply.generation == self._index.generation:
            limit = len(self._config.plan.world.items)
            self._index = self._index.extended(reply.unnumbered, limit)
        for path, when in reply.purges.items():
            if when > self._purged.get(path, 0):
                self._purged[path] = when
                self._purges.append((path, when))
        for problem in reply.problems:
            self._problem(number, problem)

    async def _watch_revocations(self) -> None:
        seen = None
        while True:
            with suppress(OSError):
                facts = (self._operator.folder / REVOKED).stat()
                if seen != (seen := (facts.st_ino, facts.st_ctime_ns)):
                    try:
                        self._revoked |= self._operator.revoked()
                    except InputError as error:
                        self._warn(str(error))
            await asyncio.sleep(0.05)

    def _problem(self, number: int, text: str) -> None:
        if text != self._last_problem.get(number):
            self._last_problem[number] = text
            self._warn(f"{self._links[number].name}: {text}")

    def _line(self, number: int) -> str:
        link = self._links[number]
        return f"{link.name}  {self._urls.get(number, '-')}  pid {link.pid}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _cluster_lives() -> bool:
    try:
        return bool(machines())
    except RayError:
        return False
