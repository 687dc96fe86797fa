"""The engine that runs hosts as Ray actors, and replaces the ones that it loses."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from edgeflock.model.errors import InputError, RunError
from edgeflock.runtime import liveness, policy_output
from edgeflock.runtime.actor import Batch, HostActor
from edgeflock.runtime.build import check_build, for_workers
from edgeflock.runtime.engine import Answer, Argument, Engine, HostLost, RoundResult
from edgeflock.runtime.host import Host, SlotStart
from edgeflock.runtime.layout import lay_out, machines
from edgeflock.runtime.plan import Plan

SILENCE_SECONDS = 20
"""A machine that answers nothing for this long is taken for dead, as is a suspended actor."""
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
        self._batches: dict[int, dict[int, Batch]] = {}
        """The last step's batches, by sender and receiver."""
        self._monitors: dict[str, Any] = {}
        """By machine, on a deployed cluster."""
        self.actors: list[Any] = []
        self.nodes: list[str] = []
        """The machine of each host."""
        self.processes: dict[int, int] = {}
        """The process id of each host that is known to have started."""

    def load(self, plan: Plan) -> None:
        packed, levels = for_workers(plan), policy_output.log_levels()
        if not self.actors:
            self._lay_out(plan)
        else:
            self._replace_lost()
        self._await_start()
        self._batches = {}
        self._gather(
            {
                host: actor.load.remote(packed, self.owner, host, levels)
                for host, actor in enumerate(self.actors)
            }
        )

    def step(
        self, round: int, senders: Mapping[int, list[int]], slot_starts: Mapping[int, SlotStart]
    ) -> dict[int, RoundResult]:
        stepped = self._gather(
            {
                host: self.actors[host].step.remote(
                    round, self._batches_for(host, sent_by), slot_starts.get(host)
                )
                for host, sent_by in senders.items()
            }
        )
        self._batches = {host: sent for host, (sent, _) in stepped.items()}
        return {host: RoundResult(list(sent), wake) for host, (sent, wake) in stepped.items()}

    def call(
        self, method: Callable[[Host, Argument], Answer], arguments: Mapping[int, Argument]
    ) -> dict[int, Answer]:
        return self._gather(
            {
                host: self.actors[host].call.remote(method, argument)
                for host, argument in arguments.items()
            }
        )

    def stop(self) -> None:
        for actor in [*self.actors, *self._monitors.values()] if ray.is_initialized() else ():
            ray.kill(actor)
        self.actors, self.processes, self._monitors, self._batches = [], {}, {}, {}

    def describe(self) -> dict[str, object]:
        labels = {machine.node: machine.label or machine.node[:8] for machine in machines()}
        sites = Counter(labels.get(self.nodes[host], "lost") for host in self.owner[:-1])
        return {"name": "ray", "actors": len(self.actors) - 1, "sites_by_machine": dict(sites)}

    def _batches_for(self, host: int, senders: list[int]) -> list[Batch]:
        """An actor keeps the batch that it sends to itself."""
        return [self._batches[sender][host] for sender in senders if sender != host]

    def _lay_out(self, plan: Plan) -> None:
        network = plan.world.network if self._deployed else replace(plan.world.network, host=None)
        shares = lay_out(network, machines(), self._wanted)
        self.owner = np.full(network.sites + 1, len(shares))
        for host, share in enumerate(shares):
            self.owner[share.sites] = host
        self.nodes = [*(share.node for share in shares), ray.get_runtime_context().get_node_id()]
        self.actors = [_new_actor(self.actor_class, node) for node in self.nodes]

    def _replace_lost(self) -> None:
        """An actor that died or is suspended restarts where it was. One that is homeless moves."""
        pings = [actor.ping.remote() for actor in self.actors]
        ready, _ = ray.wait(pings, num_returns=len(pings), timeout=SILENCE_SECONDS / 3)
        # One that is still busy with a call from before the loss would only hold up the others.
        lost = {host for host, ping in enumerate(pings) if ping not in ready or _failed(ping)}
        # Ray takes up to a minute to notice a dead machine, so any loss makes one suspect.
        here = ray.get_runtime_context().get_node_id()
        suspect = {self.nodes[host] for host in lost} - {here}
        gone = suspect - _responding(suspect)
        living = [machine for machine in machines() if machine.node not in gone]
        cores = {m.node: m.cores for m in living if m.cores} or {m.node: 1 for m in living}
        for host in sorted(lost):
            ray.kill(self.actors[host])
            self.processes.pop(host, None)
            if self.nodes[host] in gone:
                self.nodes[host] = min(cores, key=lambda node: self.nodes.count(node) / cores[node])
            self.actors[host] = _new_actor(self.actor_class, self.nodes[host])
        while self._monitors:
            ray.kill(self._monitors.popitem()[1])

    def _await_start(self) -> None:
        if self._deployed:
            self._monitors = {n: _new_actor(liveness.MachineMonitor, n) for n in set(self.nodes)}
        pending: dict[Any, int | None]
        pending = {actor.ping.remote(): host for host, actor in enumerate(self.actors)}
        pending |= {monitor.stopped.remote([]): None for monitor in self._monitors.values()}
        while pending:
            ready, _ = ray.wait(list(pending), timeout=START_SECONDS)
            if not ready:
                raise HostLost(f"no actor started in {START_SECONDS} s")
            host, answer = pending.pop(ready[0]), _result(ready[0])
            if host is not None:
                build, self.processes[host] = answer
                if self._deployed:
                    check_build(build, f"Machine {self.nodes[host][:8]}")

    def _gather(self, calls: dict[int, Any]) -> dict[int, Any]:
        """The calls' results. They may take long, provided that every actor is still running."""
        began = healthy = time.monotonic()
        while (replies := _result_within(list(calls.values()), SILENCE_SECONDS / 20)) is None:
            if time.monotonic() - began > CALL_SECONDS:
                raise RunError(f"A policy spent over {CALL_SECONDS} s on one slot. Limit its work.")
            if not self._any_stopped():
                healthy = time.monotonic()
            elif time.monotonic() - healthy > SILENCE_SECONDS:
                raise HostLost(f"an actor was suspended for {SILENCE_SECONDS} s")
        for reply in replies:
            policy_output.show(reply.output)
        return {host: reply.value for host, reply in zip(calls, replies, strict=True)}

    def _any_stopped(self) -> bool:
        if not self._monitors:
            return bool(liveness.stopped(self.processes.values()))
        asked = [
            monitor.stopped.remote([p for h, p in self.processes.items() if self.nodes[h] == node])
            for node, monitor in self._monitors.items()
        ]
        answers = _result_within(asked, SILENCE_SECONDS)
        if answers is None:
            raise HostLost(f"a machine was silent for {SILENCE_SECONDS} s")
        return any(answers)


def _new_actor(cls: type, node: str) -> Any:
    # No cores are reserved: actors outnumber them, and several runs may share a cluster.
    strategy = NodeAffinitySchedulingStrategy(node, soft=False)
    return _remote(cls).options(scheduling_strategy=strategy).remote()


@cache
def _remote(cls: type) -> Any:
    return ray.remote(num_cpus=0)(cls)


def _result_within(calls: list[Any], seconds: float) -> list[Any] | None:
    """The calls' results, or None if they take longer. A failure of any is raised at once."""
    ready, waiting = ray.wait(calls, num_returns=len(calls), timeout=seconds)
    results: list[Any] = _result(ready if waiting else calls)
    return None if waiting else results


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
