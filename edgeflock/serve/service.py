"""The process of `edgeflock serve`. It starts the actors, updates them and restarts them."""

import asyncio
import signal
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile

import ray
from ray.exceptions import RayError, RayTaskError

from edgeflock.coordinator.policy import at_coordinator
from edgeflock.crypto.operator import REVOKED, Operator
from edgeflock.model.errors import InputError, RunError, suggest
from edgeflock.runtime.build import check_build, for_workers
from edgeflock.runtime.cluster import cluster
from edgeflock.runtime.layout import machines
from edgeflock.runtime.ray_engine import START_SECONDS
from edgeflock.serve import actors
from edgeflock.serve.actors import ActorState
from edgeflock.serve.config import Deployment, ServiceConfig
from edgeflock.serve.control import Assignment, SlotClock, Status, Update
from edgeflock.serve.coordinator import CoordinatorActor
from edgeflock.serve.item_index import ItemIndex
from edgeflock.serve.membership import Action, Membership, answer_request, take_request
from edgeflock.serve.proxy.disk.store import MAX_PURGES
from edgeflock.serve.site import SiteActor

SYNC_SECONDS = 0.25
_STOP_SECONDS = 8
# A site opens its port for peers at the first update, and its public one at the second.
_SYNCS_TO_LISTEN = 2


class Service:
    """Supervises the actors. No request passes through here, and no count of demand."""

    def __init__(
        self,
        configure: Callable[[Sequence[str]], ServiceConfig],
        operator: Operator,
        deployment: Deployment,
        announce: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        """`configure` reads the scenario anew, and is given the sites that have been added."""
        self._configure, self._operator, self._deployment = configure, operator, deployment
        self._announce, self._warn = announce, warn
        self._membership = Membership.read(deployment.state)
        self.config = configure(self._membership.added)
        self._plan = for_workers(self.config.plan)
        self._clock = SlotClock(time.time(), self.config.slot_seconds)
        self._index = ItemIndex()
        self._epoch = 0
        self._revoked = operator.revoked()
        self._purges: OrderedDict[str, tuple[int, float]] = OrderedDict()
        """Each path's latest purge, with its place in the order that they were learned of."""
        self._purge_count = 0
        self._nodes: list[ActorState] = []

    def run(self) -> None:
        """Serves until SIGTERM or SIGINT."""
        if all(self._membership.status(name) == "removed" for name in self._names):
            raise InputError(f"every site was removed. Delete {self._deployment.state}/sites.json.")
        with cluster(self._deployment.address):
            self._start_sites(self.config, self._membership)
            self._start_coordinator()
            asyncio.run(self._until_signal())

    @property
    def _names(self) -> Sequence[str]:
        return self.config.plan.world.network.names

    def _start_sites(self, config: ServiceConfig, membership: Membership) -> list[ActorState]:
        """Starts the actors that are not running and should be."""
        network, running = config.plan.world.network, {node.site for node in self._nodes}
        machine = actors.machine_of_each_site(network, self._deployment)
        started = [
            ActorState(name, actors.start_actor(SiteActor, machine[site], self._deployment), site)
            for site, name in enumerate(network.names)
            if site not in running and name not in membership.removed
        ]
        self._nodes += started
        return started

    def _start_coordinator(self) -> None:
        """Starts the coordinator's actor, if the policy needs one."""
        if at_coordinator(self.config.plan.policies.values()):
            actor = actors.start_actor(CoordinatorActor, actors.this_machine(), self._deployment)
            self._nodes.append(ActorState("coordinator", actor, None))

    async def _until_signal(self) -> None:
        serving = asyncio.create_task(self._serve())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, serving.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await serving
        except* (InputError, RunError) as errors:
            raise errors.exceptions[0] from None
        finally:
            closing = [node.actor.close.remote() for node in self._nodes]
            ray.wait(closing, num_returns=len(closing), timeout=_STOP_SECONDS)

    async def _serve(self) -> None:
        try:
            async with asyncio.timeout(START_SECONDS):
                # Every site's purges are known before any site listens.
                await asyncio.gather(*map(self._open, self._nodes))
                for _ in range(_SYNCS_TO_LISTEN):
                    await asyncio.gather(*map(self._sync, self._nodes))
        except RayTaskError as error:
            raise error.cause from None
        except (RayError, TimeoutError):
            raise RunError(
                "an actor did not start. Check that every machine has edgeflock and free memory."
            ) from None
        async with asyncio.TaskGroup() as self._tasks:
            for node in self._nodes:
                self._announce(self._line(node))
                self._tasks.create_task(self._supervise(node, (node.host, node.pid)))
            self._tasks.create_task(self._watch_revocations())
            self._tasks.create_task(self._watch_requests())

    async def _supervise(self, node: ActorState, announced: tuple[str, int] | None) -> None:
        """Keeps one actor updated, and opens it again after a restart, until it is removed."""
        while True:
            due, failing = time.monotonic() + SYNC_SECONDS, node.epoch < 0
            while time.monotonic() < due and (node.revoked is self._revoked or failing):
                await asyncio.sleep(0.025)
            if node not in self._nodes:
                return
            try:
                if node.epoch != self._epoch or not await self._sync(node):
                    await self._open(node)
                    await self._sync(node)
            except RayTaskError as error:
                node.epoch = -1
                self._problem(node, str(error.cause))
            except RayError:
                node.epoch = -1
                self._problem(node, "its actor died, and is being restarted")
                if not await asyncio.to_thread(_cluster_lives):
                    raise RunError("the Ray cluster has gone. Start the service again.") from None
            if self._listening(node) and announced != (announced := (node.host, node.pid)):
                node.problem = ""
                self._announce(self._line(node))

    async def _open(self, node: ActorState) -> None:
        address, node.pid, build = await node.actor.where.remote()
        if self._deployment.address:
            check_build(build, f"Machine {address}")
        epoch, sites = self._epoch, len(self._names)
        planning = {
            sites if each.site is None else each.site: each.actor
            for each in self._nodes
            if each.site is None or each.name not in self._membership.draining
        }
        nodes = [planning.get(number) for number in range(sites + 1)]
        assignment = Assignment(
            self._plan, self._clock, sites if node.site is None else node.site, nodes
        )
        node.additions, node.revoked, node.purges, node.syncs = None, frozenset(), 0, 0
        if node.site is None:
            self._take(node, await node.actor.open.remote(assignment))
        else:
            node.host = actors.reachable_host(address, self._deployment)
            its = actors.site_config(
                node.site, node.host, self.config, self._deployment, self._operator
            )
            self._take(node, await node.actor.open.remote(assignment, its, epoch > 0))
        node.epoch = epoch

    async def _sync(self, node: ActorState) -> bool:
        """Sends an update. False if the actor has restarted."""
        revoked, count = self._revoked, self._purge_count
        additions = self._index.since(node.additions)
        unseen = takewhile(lambda item: item[1][0] > node.purges, reversed(self._purges.items()))
        update = Update(
            additions,
            revoked - node.revoked if revoked is not node.revoked else frozenset(),
            {path: when for path, (_, when) in reversed(list(unseen))},
            {
                n.site: n.url("https", n.peer_port)
                for n in self._nodes
                if n.site is not None and n.peer_port
            },
        )
        if (status := await node.actor.sync.remote(update)) is None:
            return False
        node.additions, node.revoked, node.purges = additions, revoked, count
        node.peer_port, node.syncs = status.port, node.syncs + 1
        self._take(node, status)
        return True

    def _take(self, node: ActorState, status: Status) -> None:
        if status.generation == self._index.generation:
            self._index = self._index.extended(status.unnumbered, len(self.config.plan.world.items))
        for path, when in status.purges.items():
            if when > self._purges.get(path, (0, 0))[1]:
                self._purge_count += 1
                self._purges[path] = self._purge_count, when
                self._purges.move_to_end(path)
        while len(self._purges) > MAX_PURGES:
            self._purges.popitem(last=False)
        for problem in status.problems:
            self._problem(node, problem)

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
            sites = [node for node in self._nodes if node.site is not None]
            lines = [f"{self._line(n)}  {self._membership.status(n.name)}" for n in sites]
            with suppress(OSError):
                answer_request(self._deployment.state, error, lines)

    async def _change(self, action: Action, site: str) -> None:
        """Adds, drains or removes a site. The others go on serving, with all that they hold."""
        names, config = self._names, self.config
        if action != "add" and (site not in names or site in self._membership.removed):
            running = [node.name for node in self._nodes if node.site is not None]
            raise InputError(f"no site {site!r} is running. {suggest(site, running)}")
        membership = self._membership.after(action, site, site not in names)
        if not any(membership.status(name) == "active" for name in {*names, site}):
            raise InputError(f"{site!r} is the last active site. Add another first.")
        if site not in names:
            config = self._configure(membership.added)
            if config.plan.world.network.names != (*names, site):
                raise InputError(
                    f"cannot add {site!r}. If the scenario lists its sites, add it there as the "
                    f"last row, and change no other name. Otherwise the next is s{len(names)}."
                )
        plan, started = for_workers(config.plan), self._start_sites(config, membership)
        self.config, self._plan, self._membership = config, plan, membership
        self._epoch, self._index = self._epoch + 1, ItemIndex(self._index.generation + 1)
        leaving = [n for n in self._nodes if n.site is not None and n.name in membership.removed]
        self._nodes = [node for node in self._nodes if node not in leaving]
        for node in started:
            self._tasks.create_task(self._supervise(node, None))
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline and not all(
            self._listening(n) or n.problem for n in started
        ):
            await asyncio.sleep(0.05)
        # By then every site that is well has the new one's address.
        await asyncio.sleep(2 * SYNC_SECONDS)
        for node in leaving:
            with suppress(RayError, TimeoutError):
                await asyncio.wait_for(node.actor.close.remote(), _STOP_SECONDS)
            ray.kill(node.actor)
        membership.write(self._deployment.state)
        for node in started:
            if not self._listening(node):
                raise InputError(f"{site!r} is not serving yet, and is tried again: {node.problem}")

    def _listening(self, node: ActorState) -> bool:
        return node.epoch == self._epoch and node.syncs >= _SYNCS_TO_LISTEN

    def _problem(self, node: ActorState, text: str) -> None:
        if text != node.problem and node in self._nodes:
            node.problem = text
            self._warn(f"{node.name}: {text}")

    def _line(self, node: ActorState) -> str:
        where, url = self._deployment, "-"
        if node.site is not None:
            url = node.url("https" if where.tls else "http", where.port + node.site)
            if self.config.settings.public:
                url += f"  admin {node.url('https', node.peer_port)}"
        return f"{node.name}  {url}  pid {node.pid}"


def _cluster_lives() -> bool:
    try:
        return bool(machines())
    except RayError:
        return False
