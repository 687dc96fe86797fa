"""Starting and joining clusters, on real Ray: who can reach one, and what Ray may stop offering."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import ray

import edgeflock
from edgeflock.runtime import ray_private
from support import hiding
from support.places import FOUR_SITES

pytestmark = pytest.mark.medium


def output_of(program, *arguments, environment=os.environ):
    others = {name: value for name, value in environment.items() if "RAY_ENABLE" not in name}
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, env=others, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_pinned_ray_has_the_private_parts_that_make_it_start_quickly():
    assert ray_private.AVAILABLE


def test_other_users_cannot_reach_a_local_clusters_files(cluster):
    home = Path(ray.get(ray.remote(lambda: os.environ["HOME"]).remote()))
    assert stat.S_IMODE(home.stat().st_mode) == 0o700
    assert Path(ray.get_runtime_context().get_temp_dir()).parent == home


AS_NOBODY = """
import encodings.idna, os, sys  # Python's own files may be closed to nobody.
from edgeflock import InputError
from edgeflock.runtime.cluster import connect

os.setuid(65534)
try:
    with connect(sys.argv[1]):
        pass
except InputError as error:
    print(error)
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_than_the_nodes_is_told_whom_to_run_as(cluster):
    assert "Run this as root" in output_of(AS_NOBODY, ray.get_runtime_context().gcs_address)


HIDDEN = """
import json, sys
import edgeflock, psutil
from edgeflock.runtime import ray_private
from edgeflock.runtime.cluster import local_cluster

with local_cluster():
    totals = edgeflock.run(sys.argv[1], sys.argv[2:], actors=2).totals
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [s for s in psutil.net_connections("tcp") if s.pid in {p.pid for p in processes}]
print(json.dumps({
    "private parts": ray_private.AVAILABLE,
    "addresses": sorted({s.laddr.ip.removeprefix("::ffff:") for s in sockets}),
    "totals": totals.drop("decide_seconds").to_dicts(),
    "left running": len(psutil.Process().children(recursive=True)),
}))
"""


@pytest.mark.slow
def test_a_run_gives_the_same_on_loopback_without_rays_private_parts(tmp_path):
    scenario, policies = FOUR_SITES / "scenario.toml", ["dca", "ol-medc"]
    usual = edgeflock.run(scenario, policies, engine="inline").totals
    environment = hiding.environment_without(hiding.RAY, tmp_path)
    assert json.loads(output_of(HIDDEN, scenario, *policies, environment=environment)) == {
        "private parts": False,
        "addresses": ["127.0.0.1"],
        "totals": usual.drop("decide_seconds").to_dicts(),
        "left running": 0,
    }


RAY_FIRST = """
import ray
from edgeflock import InputError
from edgeflock.runtime import cluster

def must_not_start(**_):
    raise SystemExit("Ray was started")

ray.init = must_not_start
try:
    with cluster.local_cluster():
        pass
except InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere Ray keeps to loopback by itself")
def test_no_local_cluster_starts_that_could_not_be_kept_to_loopback(tmp_path):
    environment = hiding.environment_without(hiding.RAY, tmp_path)
    assert f"{ray_private.NETWORK_SWITCH}=0" in output_of(RAY_FIRST, environment=environment)


def test_ray_uploads_nothing_under_uv_run(monkeypatch):
    from ray._private import worker
    from ray._private.runtime_env import uv_runtime_env_hook as uv

    monkeypatch.setattr(worker.ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    monkeypatch.setattr(uv, "_get_uv_run_cmdline", lambda: ["uv", "run", "edgeflock"])
    monkeypatch.setattr(uv, "hook", lambda _: {"working_dir": "."})
    with ray_private.switches(loopback=True):
        assert worker._maybe_modify_runtime_env(None, False) is None
    assert worker._maybe_modify_runtime_env(None, False) == {"working_dir": "."}
