"""What a live site of release 32c4034 saved of a user's cache is taken up whole.

That release's code wrote own_cache/32c4034.state, as a site does: examples/my_cache.py, with a
capacity of 100, after requests for the items 7, 7 and 9, of sizes 40 and 50.
"""

from pathlib import Path
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest

from edgeflock.model.arrays import floats, ints
from edgeflock.model.events import RequestBatch
from edgeflock.serve.policy_state import SavedPolicy
from edgeflock.study.registry import policy_from
from support.places import TOP


async def test_a_users_cache_goes_on_from_the_releases_state(tmp_path):
    state = (Path(__file__).parent / "own_cache" / "32c4034.state").read_bytes()
    database = AsyncMock(path=tmp_path / "site.db", origin_changed=False)
    database.read.return_value = [(state,)]
    policy, used = (policy_from(f"{TOP}/examples/my_cache.py:MyCache") for _ in range(2))
    around = SimpleNamespace(network=None, items=None, site=0, capacity=100.0)
    used.start(around)

    saved = SavedPolicy(database, SimpleNamespace(text="", policy=policy), 100)
    assert list(await saved.load(policy, used)) == [7, 9]
    policy.start(around)
    changes = policy.serve(RequestBatch(ints([3]), floats([30]), ints([1])))
    assert (changes.item.tolist(), changes.fill.tolist()) == ([9, 3], [False, True])
    assert policy.capacity == pytest.approx(100)
