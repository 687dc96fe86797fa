import time

import pytest

from edgeflock.serve import request_policy
from edgeflock.serve.fleet import directory, links, purge_log, rounds, streams
from edgeflock.serve.proxy.sources import peers
from support.live import live_sites
from support.proxies import Origin, network


@pytest.fixture
async def net(tmp_path, caplog):
    async with network(tmp_path) as made:
        yield made
    unexpected = [
        r for r in caplog.get_records("call") if r.name.startswith(("edgeflock", "asyncio"))
    ]
    assert not [record.getMessage() for record in unexpected]


@pytest.fixture
async def origin():
    yield (made := await Origin().start())
    await made.stop()


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A busy machine must not pass for a slow peer. Tests of those set their own limits."""
    for module, name in (
        *((peers, "ANSWER_SECONDS"), (peers, "SLACK_SECONDS"), (directory, "ANSWER_SECONDS")),
        *((links, "QUIET_SECONDS"), (streams, "SILENCE_SECONDS"), (rounds, "ROUND_SECONDS")),
        *((request_policy, "NAMES_SECONDS"), (request_policy, "MISS_WAIT_SECONDS")),
        *((purge_log, "CONFIRM_SECONDS"), (purge_log, "USER_SECONDS")),
    ):
        monkeypatch.setattr(module, name, 30)


@pytest.fixture
async def sites(tmp_path, origin):
    async with live_sites(tmp_path, f"{origin.root}/base") as made:
        yield made


@pytest.fixture
def wait(monkeypatch):
    """Moves the wall clock on by some seconds, for the sites and the origin alike."""
    real, ahead = time.time, [0.0]
    monkeypatch.setattr(time, "time", lambda: real() + ahead[0])

    def move(seconds):
        ahead[0] += seconds

    return move
