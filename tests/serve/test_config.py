"""What `serve` makes of its scenario and flags, before Ray starts."""

import subprocess
import sys

import cloudpickle
import pytest

from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import InputError
from edgeflock.serve.config import Deployment
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.service import Service
from edgeflock.study.service_config import checked_origin, emulated_as, service_config

OWN = """
import threading

from edgeflock.agents.policies.flock import Flock

class Mine(Flock):
    pass

class Locked(Flock):
    def __init__(self):
        self.lock = threading.Lock()
"""


def config(scenario=None, policy="flock"):
    return service_config(scenario, (), None, policy, None, 256, ProxySettings("www"), 5)


def test_a_scenario_gives_sites_capacities_and_prices(tmp_path):
    (file := tmp_path / "live.toml").write_text(
        'network = { sites = 4, capacity = "2MiB" }\nobjective = { size_unit = "1MiB" }\n'
    )
    world = config(str(file)).plan.world
    assert world.network.capacity.tolist() == [2 << 20] * 4
    assert world.objective.size_unit == 1 << 20


@pytest.mark.parametrize(
    ("served", "emulated"),
    [
        ("flock", "flock:keep_misses=true"),
        ("flock:horizon=2", "flock:horizon=2,keep_misses=true"),
        ("flock:keep_misses=true", "flock:keep_misses=true"),
        ("flock:keep_misses=false", "flock:keep_misses=false"),
        ("lru:route=hash", "lru:route=hash"),
    ],
)
def test_it_names_the_policy_that_emulates_it(served, emulated):
    assert emulated_as(config(policy=served)) == emulated


def test_a_policy_in_a_file_reaches_a_process_that_lacks_the_file(tmp_path):
    (file := tmp_path / "own.py").write_text(OWN)
    plan = cloudpickle.dumps(config(policy=f"{file}:Mine").plan)
    file.unlink()
    load = "import pickle, sys; print(*pickle.load(sys.stdin.buffer).policies.values())"
    done = subprocess.run([sys.executable, "-c", load], input=plan, capture_output=True, timeout=60)
    assert done.stdout.startswith(b"Mine("), done.stderr


def test_a_policy_that_cannot_travel_is_refused(tmp_path):
    (file := tmp_path / "own.py").write_text(OWN)
    locked, operator = config(policy=f"{file}:Locked"), Operator.create(tmp_path / "operator")
    with pytest.raises(InputError, match="cannot be sent"):
        Service(lambda _: locked, operator, Deployment(tmp_path / "state", 8443), print, print)


@pytest.mark.parametrize("text", ["", "http://a..b/", "ftp://a/", "http://a/?b", "127.0.0.1:80"])
def test_a_mistaken_origin_is_refused(text):
    with pytest.raises(InputError, match="--origin"):
        checked_origin(text, ())
