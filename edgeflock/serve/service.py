"""The process of `edgeflock serve`, which starts sites in Ray actors, watches them and stops them.

It does for each site what an operator does for `edgeflock site`: it issues an identity, writes the
settings with the peers' addresses in them, and hands those over again whenever they change. No
request, message or purge passes through here.
"""

import asyncio
import ipaddress
import signal
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from edgeflock.crypto.identity import SiteIdentity
from edgeflock.crypto.operator import DAY, REVOKED, Operator
from edgeflock.model.errors import InputError, RunError, suggest
from edgeflock.runtime.build import check_build, for_workers
from edgeflock.runtime.cluster import cluster
from edgeflock.runtime.layout import machines
from edgeflock.runtime.ray_engine import START_SECONDS
from edgeflock.serve import actors
from edgeflock.serve.config import SiteConfig, site_folder
from edgeflock.serve.fleet.addresses import ANYWHERE, LOOPBACK_NAMES, Address
from edgeflock.serve.membership import Action, Membership, answer_request, take_request
from edgeflock.serve.planner import needs_coordinator
from edgeflock.serve.service_config import Deployment, ServiceConfig

WATCH_SECONDS = 0.5
RENEW_DAYS = 90
"""A site gets a new identity when its own has less than this left."""
_STOP_SECONDS = 8


@dataclass(eq=False)
class Member:
    """One actor as the service knows it."""

    name: str
    actor: Any
    site: int | None
    """None for the coordinator."""
    pid: int = 0
    host: str = ""
    identity: SiteIdentity | None = None
    peer_port: int | None = None
    """Set while it is open."""
    version: int = -1
    """Of the settings that it serves with."""
    sites_changed: bool = False
    problem: str = ""


class Service:
    """Supervises the actors."""

    def __init__(
        self,
        configure: Callable[[Sequence[str]], ServiceConfig],
        operator: Operator,
        deployment: Deployment,
        announce: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        """`configure` reads the settings anew, and is given the sites that have been added."""
        self._configure, self._operator, self._deployment = configure, operator, deployment
        self._announce, self._warn = announce, warn
        self._membership = Membership.read(deployment.state)
        self.config = configure(self._membership.added)
        for_workers(self.config.planning)  # Refuses a policy that cannot travel.
        self._revocations = operator.revocations()
        self._version = 0
        self._news = asyncio.Event()
        self._members: list[Member] = []

    def run(self) -> None:
        """Serves until SIGTERM or SIGINT."""
        if all(self._membership.status(name) == "removed" for name in self.config.network.names):
            raise InputError(f"every site was removed. Delete {self._deployment.state}/sites.json.")
        with cluster(self._deployment.address):
            self._start_sites(self.config, self._membership)
            if needs_coordinator(self.config.planning):
                name = "coordinator"
                while name in self.config.network.names:
                    name += "+"
                actor = actors.start_actor(actors.this_machine(), self._deployment)
                self._members.append(Member(name, actor, None))
            asyncio.run(self._until_signal())

    def _start_sites(self, config: ServiceConfig, membership: Membership) -> list[Member]:
        """Starts the actors that are not running and should be."""
        running = {member.site for member in self._members}
        machine = actors.machine_of_each_site(config.network, self._deployment)
        started = [
            Member(name, actors.start_actor(machine[site], self._deployment), site)
            for site, name in enumerate(config.network.names)
            if site not in running and name not in membership.removed
        ]
        self._members += started
        return started

    async def _until_signal(self) -> None:
        loop, serving = asyncio.get_running_loop(), asyncio.create_task(self._serve())
        if self._deployment.reloads:
            loop.add_signal_handler(signal.SIGHUP, self._reload)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, serving.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await serving
        except* (InputError, RunError) as errors:
            raise errors.exceptions[0] from None
        finally:
            closing = [member.actor.close.remote() for member in self._members]
            ray.wait(closing, num_returns=len(closing), timeout=_STOP_SECONDS)

    async def _serve(self) -> None:
        try:
            async with asyncio.timeout(START_SECONDS):
                # Every site has all its peers' addresses, and so their purges, before it serves.
                await asyncio.gather(*map(self._open, self._members))
                await asyncio.gather(*map(self._update, self._members))
        except RayTaskError as error:
            raise error.cause from None
        except (RayError, TimeoutError):
            raise RunError(
                "an actor did not start. Check that every machine has edgeflock and free memory."
            ) from None
        async with asyncio.TaskGroup() as self._tasks:
            for member in self._members:
                self._announce(self._line(member))
                self._tasks.create_task(self._supervise(member, (member.host, member.pid)))
            self._tasks.create_task(self._watch_revocations())
            self._tasks.create_task(self._watch_requests())

    async def _supervise(self, member: Member, announced: tuple[str, int] | None) -> None:
        """Keeps one actor's settings current, and opens it again after a restart."""
        while member in self._members:
            try:
                if member.peer_port is None or not await self._update(member):
                    await self._open(member)
                    await self._update(member)
            except RayTaskError as error:
                member.peer_port, member.version = None, -1
                self._problem(member, str(error.cause))
            except RayError:
                member.peer_port, member.version = None, -1
                self._problem(member, "its actor died, and is being restarted")
                if not await asyncio.to_thread(_cluster_lives):
                    raise RunError("the Ray cluster has gone. Start the service again.") from None
            if member.version >= 0 and announced != (announced := (member.host, member.pid)):
                member.problem = ""
                self._announce(self._line(member))
            if member.version in (-1, self._version):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._news.wait(), WATCH_SECONDS)

    async def _open(self, member: Member) -> None:
        where, member.version = self._deployment, -1
        address, member.pid, build = await member.actor.where.remote()
        if where.address:
            check_build(build, f"Machine {address}")
        member.host = address if where.bind in ANYWHERE else where.bind
        member.identity = member.peer_port = None
        member.peer_port = await member.actor.open.remote(self._site_config(member))
        self._changed()

    async def _update(self, member: Member) -> bool:
        """Hands over any new settings, and passes on warnings. False if the actor has restarted."""
        if member.identity and member.identity.expires < time.time() + RENEW_DAYS * DAY:
            member.identity = None
        if (version := self._version) != member.version or member.identity is None:
            changed, member.sites_changed = member.sites_changed, False
            if not await member.actor.configure.remote(self._site_config(member), changed):
                return False
            member.version = version
        warnings = await member.actor.warnings.remote()
        for warning in warnings or ():
            self._problem(member, warning)
        return warnings is not None

    def _site_config(self, member: Member) -> bytes:
        config, where, site = self.config, self._deployment, member.site
        if member.identity is None:
            member.identity = self._operator.identity(member.name, _host_names(member.host, where))
        others = (each for each in self._members if each is not member)
        peers = tuple(Address(each.host, each.peer_port) for each in others if each.peer_port)

        def nth(host: str, first: int | None) -> Address:
            return Address(host, first + site if first and site is not None else 0)

        public = config.settings.public and site is not None
        metrics = where.metrics_listen if site is not None else None
        return for_workers(
            SiteConfig(
                member.identity,
                where.state.absolute() / "coordinator"
                if site is None
                else site_folder(where.state, member.name),
                0 if site is None else float(config.network.capacity[site]),
                config.settings if site is not None else replace(config.settings, access_log=None),
                config.planning,
                peer_listen=nth(where.bind, where.admin_port if public else where.port),
                listen=nth(where.bind, where.port) if public else None,
                metrics_listen=nth(*metrics) if metrics else None,
                peers=peers,
                tls=where.tls,
                certificate=where.certificate,
                draining=member.name in self._membership.draining,
                coordinator=site is None,
                revocations=self._revocations,
            )
        )

    def _changed(self) -> None:
        self._version += 1
        self._news.set()
        self._news.clear()

    def _reload(self) -> None:
        """SIGHUP: takes up the origins and rules of `--config`."""
        try:
            settings = self._configure(self._membership.added).settings
        except InputError as error:
            self._warn(f"{error} The last good settings stay in use.")
            return
        self.config = replace(self.config, settings=settings)
        self._changed()

    async def _watch_requests(self) -> None:
        """Carries out what `edgeflock sites` asks for."""
        while True:
            await asyncio.sleep(0.1)
            if (request := take_request(self._deployment.state)) is None:
                continue
            error = None
            try:
                if request[0] != "list":
                    await self._change(*request)
            except (InputError, OSError) as refusal:
                error = str(refusal)
            sites = [member for member in self._members if member.site is not None]
            lines = [f"{self._line(m)}  {self._membership.status(m.name)}" for m in sites]
            with suppress(OSError):
                answer_request(self._deployment.state, error, lines)

    async def _watch_revocations(self) -> None:
        seen = None
        while True:
            with suppress(OSError):
                facts = (self._operator.folder / REVOKED).stat()
                if seen != (seen := (facts.st_ino, facts.st_ctime_ns)):
                    try:
                        if self._revocations != (signed := self._operator.revocations()):
                            self._revocations = signed
                            self._changed()
                    except InputError as error:
                        self._warn(str(error))
            await asyncio.sleep(0.05)

    async def _change(self, action: Action, site: str) -> None:
        """Adds, drains or removes a site. The others go on serving, with all that they hold."""
        names, config = self.config.network.names, self.config
        if action != "add" and (site not in names or site in self._membership.removed):
            running = [member.name for member in self._members if member.site is not None]
            raise InputError(f"no site {site!r} is running. {suggest(site, running)}")
        membership = self._membership.after(action, site, site not in names)
        if not any(membership.status(name) == "active" for name in {*names, site}):
            raise InputError(f"{site!r} is the last active site. Add another first.")
        if site not in names:
            config = self._configure(membership.added)
            if config.network.names != (*names, site):
                raise InputError(
                    f"cannot add {site!r}. If the scenario lists its sites, add it there as the "
                    f"last row, and change no other name. Otherwise the next is s{len(names)}."
                )
        for_workers(config.planning)
        started = self._start_sites(config, membership)
        self.config, self._membership = config, membership
        leaving = [m for m in self._members if m.site is not None and m.name in membership.removed]
        self._members = [member for member in self._members if member not in leaving]
        for member in self._members:
            member.sites_changed = True
        self._changed()
        for member in started:
            self._tasks.create_task(self._supervise(member, None))
        await self._until(lambda: all(m.version >= 0 or m.problem for m in started), START_SECONDS)
        # A site that hangs must not hold the change up.
        await self._until(lambda: all(m.version == self._version for m in self._members), 2)
        for member in leaving:
            with suppress(RayError, TimeoutError):
                await asyncio.wait_for(member.actor.close.remote(), _STOP_SECONDS)
            ray.kill(member.actor)
        membership.write(self._deployment.state)
        for member in started:
            if member.version < 0:
                raise InputError(
                    f"{site!r} is not serving yet, and is tried again: {member.problem}"
                )

    async def _until(self, condition: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            await asyncio.sleep(0.05)

    def _problem(self, member: Member, text: str) -> None:
        if text != member.problem and member in self._members:
            member.problem = text
            self._warn(f"{member.name}: {text}")

    def _line(self, member: Member) -> str:
        where, url = self._deployment, "-"
        if member.site is not None:
            users = Address(member.host, where.port + member.site)
            url = f"http{'s' if where.tls else ''}://{users}"
            if self.config.settings.public:
                url += f"  admin {Address(member.host, member.peer_port or 0).url}"
        return f"{member.name}  {url}  pid {member.pid}"


def _host_names(host: str, where: Deployment) -> list[str]:
    """Every name by which a site on this host may be reached, for its certificate."""
    names = [host, *where.hostnames]
    if where.bind in ANYWHERE or _is_loopback(host):
        names += LOOPBACK_NAMES
    if where.bind in ANYWHERE and not where.address:
        names.append(socket.gethostname())
    return names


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
