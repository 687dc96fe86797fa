"""The engine that runs hosts as Ray actors, and replaces the ones that it loses."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from edgeflock.model.errors import InputError, RunError
from edgeflock.runtime.actor import HostActor
from edgeflock.runtime.build import check_build, for_workers
from edgeflock.runtime.engine import Engine, HostLost, RoundResult
from edgeflock.runtime.host import SlotStart
from edgeflock.runtime.layout import MOST_LONE_SITES, lay_out, machines
from edgeflock.runtime.plan import Plan

SILENCE_SECONDS = 20
"""An actor that answers no ping for this long is taken for dead, unless its machine is crowded."""
START_SECONDS = 120
"""The longest wait for any one more actor to start."""
CALL_SECONDS = 6 * 3600
"""The longest that a living actor may work on one call."""


class RayEngine(Engine):
    """Needs a Ray session.

    On a `deployed` cluster, as against a local one, a site's `host` must name one of the machines,
    and their installations are compared.
    """

    can_lose_hosts = True
    actor_class: type[HostActor] = HostActor

    def __init__(self, actors: int | None = None, deployed: bool = False) -> None:
        self._wanted = actors
        self._deployed = deployed
        self._epoch = self._tick = 0
        self.actors: list[Any] = []
        self.nodes: list[str] = []
        """The machine of each host."""
        self.processes: dict[int, int] = {}
        """The process id of each host that is known to have started."""

    def load(self, plan: Plan) -> None:
        self._epoch += 1
        # A batch from before a recovery must not pass for the last step's.
        self._tick += 1
        if not self.actors:
            self._lay_out(plan)
        else:
            self._replace_lost()
        self._await_start()
        packed = for_workers(plan)
        self._gather(
            {
                host: actor.load.remote(self._epoch, packed, self.owner, host, self.actors)
                for host, actor in enumerate(self.actors)
            }
        )

    def step(
        self, round: int, senders: Mapping[int, list[int]], slot_starts: Mapping[int, SlotStart]
    ) -> dict[int, RoundResult]:
        self._tick += 1
        now = self._epoch, self._tick, round
        return self._gather(
            {
                host: self.actors[host].step.remote(*now, its, slot_starts.get(host))
                for host, its in senders.items()
            }
        )

    def call(self, method: str, arguments: Mapping[int, object]) -> dict[int, Any]:
        return self._gather(
            {
                host: self.actors[host].call.remote(self._epoch, method, argument)
                for host, argument in arguments.items()
            }
        )

    def stop(self) -> None:
        for actor in self.actors if ray.is_initialized() else ():
            ray.kill(actor)
        self.actors, self.processes = [], {}

    def describe(self) -> dict[str, object]:
        labels = {machine.node: machine.label or machine.node[:8] for machine in machines()}
        sites = Counter(labels.get(self.nodes[host], "lost") for host in self.owner[:-1])
        return {"name": "ray", "actors": len(self.actors) - 1, "sites_by_machine": dict(sites)}

    @property
    def _crowding(self) -> float:
        """How many times the usual number of actors share a machine, and so how slow a ping is."""
        return max(max(Counter(self.nodes[:-1]).values()) / MOST_LONE_SITES, 1)

    def _lay_out(self, plan: Plan) -> None:
        network = plan.world.network if self._deployed else replace(plan.world.network, host=None)
        shares = lay_out(network, machines(), self._wanted)
        self.owner = np.full(network.sites + 1, len(shares))
        for host, share in enumerate(shares):
            self.owner[share.sites] = host
        self.nodes = [*(share.node for share in shares), ray.get_runtime_context().get_node_id()]
        self.actors = [self._new_actor(node) for node in self.nodes]

    def _new_actor(self, node: str) -> Any:
        # No cores are reserved: actors outnumber them, and several runs may share a cluster.
        strategy = NodeAffinitySchedulingStrategy(node, soft=False)
        return ray.remote(num_cpus=0, scheduling_strategy=strategy)(self.actor_class).remote()

    def _replace_lost(self) -> None:
        """An actor that died restarts where it was. One that is silent or homeless moves."""
        pings = [actor.ping.remote() for actor in self.actors]
        patience = SILENCE_SECONDS * self._crowding
        ready, _ = ray.wait(pings, num_returns=len(pings), timeout=patience / 3)
        silent = {host for host, ping in enumerate(pings) if ping not in ready}
        dead = {host for host, ping in enumerate(pings) if ping in ready and _failed(ping)}
        # Ray takes up to a minute to notice a dead machine, so any loss makes one suspect.
        here = ray.get_runtime_context().get_node_id()
        suspect = {self.nodes[host] for host in silent | dead} - {here}
        gone = suspect - _responding(suspect)
        living = [machine for machine in machines() if machine.node not in gone]
        cores = {m.node: m.cores for m in living if m.cores} or {m.node: 1 for m in living}
        for host in sorted(silent | dead):
            ray.kill(self.actors[host])
            self.processes.pop(host, None)
            if self.nodes[host] in gone:
                self.nodes[host] = min(cores, key=lambda node: self.nodes.count(node) / cores[node])
            self.actors[host] = self._new_actor(self.nodes[host])

    def _await_start(self) -> None:
        pending = {actor.ping.remote(): host for host, actor in enumerate(self.actors)}
        while pending:
            ready, _ = ray.wait(list(pending), timeout=START_SECONDS)
            if not ready:
                raise HostLost(f"no actor started in {START_SECONDS} s")
            host = pending.pop(ready[0])
            build, self.processes[host] = _result(ready[0])
            if self._deployed:
                check_build(build, f"Machine {self.nodes[host][:8]}")

    def _gather(self, calls: dict[int, Any]) -> dict[int, Any]:
        """The calls' results. While they take long, every actor must keep answering pings."""
        began, crowding = time.monotonic(), self._crowding
        patience = SILENCE_SECONDS * crowding
        waiting = list(calls.values())
        pings: dict[int, tuple[Any, float]] = {}
        while waiting := ray.wait(waiting, num_returns=len(waiting), timeout=0.5 * crowding)[1]:
            now = time.monotonic()
            if now - began > CALL_SECONDS:
                raise RunError(f"A policy spent over {CALL_SECONDS} s on one slot. Limit its work.")
            for host, actor in enumerate(self.actors):
                ping, sent = pings.get(host) or pings.setdefault(host, (actor.ping.remote(), now))
                if ray.wait([ping], timeout=0)[0]:
                    _result(pings.pop(host)[0])
                elif now - sent > patience:
                    raise HostLost(f"an actor was silent for {patience:.0f} s")
        return dict(zip(calls, _result(list(calls.values())), strict=True))


def _result(call: Any) -> Any:
    try:
        return ray.get(call)
    except RayTaskError as error:
        if isinstance(error.cause, TimeoutError | RayError):
            raise HostLost("a batch did not arrive") from None
        if isinstance(error.cause, ImportError):
            raise InputError(f"A machine lacks a module: {error.cause}. Install it.") from None
        raise error.cause from error
    except RayError as error:
        if "ModuleNotFoundError" in str(error):
            raise InputError("A machine lacks edgeflock. Install it on every machine.") from None
        raise HostLost("an actor died") from None


def _failed(ping: Any) -> bool:
    try:
        _result(ping)
    except HostLost:
        return True
    return False


def _responding(nodes: set[str]) -> set[str]:
    """The machines among `nodes` that can still run a task."""
    if not nodes:
        return set()
    probe = ray.remote(num_cpus=0, max_retries=0)(lambda: None)
    probes = {
        probe.options(scheduling_strategy=NodeAffinitySchedulingStrategy(n, False)).remote(): n
        for n in nodes
    }
    ready, _ = ray.wait(list(probes), num_returns=len(probes), timeout=SILENCE_SECONDS / 3)
    return {probes[call] for call in ready if not _failed(call)}
