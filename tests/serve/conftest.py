import pytest

from support.proxies import network


@pytest.fixture
async def net(tmp_path, caplog):
    async with network(tmp_path) as made:
        yield made
    assert not [r.getMessage() for r in caplog.get_records("call") if "edgeflock" in r.name]
