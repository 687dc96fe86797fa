"""A public service whose actors are objects in this process, so that it starts at once."""

import asyncio
import gc
import logging
import sys
from contextlib import asynccontextmanager
from functools import partial
from types import SimpleNamespace

import pytest

from edgeflock.crypto.operator import Operator
from edgeflock.serve import actors, node
from edgeflock.serve.config import Deployment
from edgeflock.serve.control import REMEMBERED_SLOTS
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.request_policy import request_policy_of
from edgeflock.serve.service import Service
from edgeflock.study.service_config import emulated_as, service_config
from support.serving import free_ports


class Handle:
    """Calls an object as Ray would call an actor."""

    def __init__(self, actor):
        self.actor = actor

    def __getattr__(self, name):
        return SimpleNamespace(remote=getattr(self.actor, name))


def leave_the_process_alone(patch):
    """An actor tunes its whole process, which here is the tests' own."""
    for owner, name in (sys, "setswitchinterval"), (gc, "freeze"), (node, "take_turns_compiling"):
        patch.setattr(owner, name, lambda *_: None)
    patch.setattr(logging.getLogger("edgeflock"), "handlers", [])


async def begin_slot(nodes):
    """Has the actors start a slot now, and waits until they have planned it and fetched ahead."""
    slot = max(REMEMBERED_SLOTS, *(each._at[1] for each in nodes)) + 1
    for each in nodes:
        each._awaited = slot
        each._wake()

    def busy(each):
        fetching = each._cache._prefetchers if hasattr(each, "_cache") else ()
        return each._at[1] < slot or each._planning or not all(task.done() for task in fetching)

    async with asyncio.timeout(120):
        while any(map(busy, nodes)):
            await asyncio.sleep(0.005)


@asynccontextmanager
async def live_sites(folder, origin, policy, capacity, slot):
    """Three sites, with their state in `folder` and their access logs in `folder`/logs."""
    keys = folder / "operator"
    operator = Operator.open(keys) if keys.exists() else Operator.create(keys)
    settings = ProxySettings(origin, public=True, access_log=str(folder / "logs"))
    config = service_config(None, (), None, policy, capacity, 1000, settings, slot)
    where, lines, warnings = Deployment(folder / "state", free_ports(3), tls=False), [], []
    with pytest.MonkeyPatch.context() as patch:
        leave_the_process_alone(patch)
        patch.setattr(node.ray.util, "get_node_ip_address", lambda: "127.0.0.1")
        patch.setattr(actors, "machine_of_each_site", lambda *_: dict.fromkeys(range(3), ""))
        patch.setattr(actors, "this_machine", lambda: "")
        patch.setattr(actors, "start_actor", lambda kind, *_: Handle(kind()))
        service = Service(lambda _: config, operator, where, lines.append, warnings.append)
        sites = [each.actor.actor for each in service._start_sites(config, service._membership)]
        service._start_coordinator()
        serving = asyncio.create_task(service._serve())
        try:
            while len(lines) < 3:
                assert not (await asyncio.wait([serving], timeout=0.02))[0], serving.result()
            # On a first run the kernels take longer to compile than a site waits for them.
            while request_policy_of(config.plan) and not all(site._by_request for site in sites):
                await asyncio.sleep(0.05)
            urls = [line.split()[1] for line in lines[:3]]
            yield SimpleNamespace(
                urls=urls,
                actors=sites,
                emulated_as=emulated_as(config),
                begin_slot=partial(begin_slot, [each.actor.actor for each in service._nodes]),
            )
        finally:
            serving.cancel()
            await asyncio.wait([serving])
            for each in service._nodes:
                await each.actor.actor.close()
            for site in sites:
                site._lock.release()
    assert not [warning for warning in warnings if "being compiled" not in warning]
