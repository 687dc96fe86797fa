"""Sites and a coordinator in this process, where a test decides who has heard of which item."""

import asyncio
import math
import time
from dataclasses import replace

import cloudpickle

from edgeflock import CentralPolicy
from edgeflock.crypto.operator import Operator
from edgeflock.serve.actors import site_config
from edgeflock.serve.config import Deployment
from edgeflock.serve.control import Assignment, SlotClock, Update
from edgeflock.serve.coordinator import CoordinatorActor
from edgeflock.serve.item_index import Additions
from edgeflock.serve.proxy.disk.request_log import LoggedRequest
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.site import SiteActor
from edgeflock.study.service_config import service_config
from support.live import Handle, leave_the_process_alone
from support.serving import free_ports


class Everywhere(CentralPolicy):
    def place(self, view):
        return dict.fromkeys(range(view.world.sites), view.demand.item)


async def test_a_site_holds_an_item_that_it_has_heard_of_only_in_a_message(tmp_path, monkeypatch):
    leave_the_process_alone(monkeypatch)
    (www := tmp_path / "www").mkdir()
    (www / "a").write_bytes(b"a" * 1000)
    config = service_config(
        None, ["network.sites=2"], None, "none", None, 256, ProxySettings(str(www)), 0.1
    )
    plan = cloudpickle.dumps(replace(config.plan, policies={"everywhere": Everywhere()}))
    deployment = Deployment(tmp_path / "state", free_ports(2))
    operator = Operator.create(tmp_path / "operator")
    asked, unaware, _ = nodes = [SiteActor(), SiteActor(), CoordinatorActor()]
    handles = [Handle(each) for each in nodes]
    clock = SlotClock(time.time(), config.slot_seconds)

    # It outlasts its first slot, and has to get back in step with the others.
    async def run_late(*slot):
        del asked._run_slot
        await asked._run_slot(*slot)
        await asyncio.sleep(clock.start(clock.slot(time.time()) + 1.5) - time.time())

    asked._run_slot = run_late

    async def tell(one, *items):
        return await one.sync(Update(Additions(0, 0, list(items)), frozenset(), {}, {}))

    try:
        for number, one in enumerate(nodes):
            site = (
                [site_config(number, "127.0.0.1", config, deployment, operator), False]
                if number < 2
                else []
            )
            await one.open(Assignment(plan, clock, number, handles), *site)
            await tell(one)
            await tell(one)
        async with asyncio.timeout(240):
            while "/a" not in unaware._cache.store.entries and not unaware._problems.waiting:
                asked._cache.log.note(LoggedRequest(b"user", "/a", 1000), math.inf)
                await tell(asked, ("/a", 1000))
                await asyncio.sleep(0.05)
        assert [(await tell(one)).problems for one in nodes] == [[], [], []]
    finally:
        for one in nodes:
            await one.close()
