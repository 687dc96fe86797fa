"""What `serve` makes of its scenario and flags, before Ray starts."""

import subprocess
import sys

import cloudpickle
import pytest

from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import InputError
from edgeflock.serve.policy_config import emulated_as
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.service import Service
from edgeflock.serve.service_config import Deployment, service_config, with_origins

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
    read = config(str(file))
    assert read.network.capacity.tolist() == [2 << 20] * 4
    assert read.planning.objective.size_unit == 1 << 20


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
    read = config(policy=served)
    assert emulated_as(read.planning, read.settings) == emulated


def test_a_policy_in_a_file_reaches_a_process_that_lacks_the_file(tmp_path):
    (file := tmp_path / "own.py").write_text(OWN)
    plan = cloudpickle.dumps(config(policy=f"{file}:Mine").planning)
    file.unlink()
    load = "import pickle, sys; print(pickle.load(sys.stdin.buffer).policy)"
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
        with_origins(ProxySettings(""), [text], None, ())


def test_a_second_origin_stands_in_and_a_file_adds_hosts_and_rules(tmp_path):
    (file := tmp_path / "serve.toml").write_text(
        '[[origins]]\nhost = "a.test"\nurls = ["http://127.0.0.3"]\n[[rules]]\nbypass = true\n'
    )
    read = with_origins(ProxySettings(""), ["http://127.0.0.1", "http://127.0.0.2"], file, ())
    assert read.routing.origin_of("/x").urls == ("http://127.0.0.1", "http://127.0.0.2")
    assert read.routing.origin_of(read.key_of("a.test", "/x")).urls == ("http://127.0.0.3",)
    assert read.routing.rule_of("/x").bypass
    file.write_text('capacity = "1GiB"')
    with pytest.raises(InputError, match=r"serve.toml: capacity: .* use its flag"):
        with_origins(ProxySettings(""), ["http://127.0.0.1"], file, ())
