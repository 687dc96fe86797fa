"""A run on a private cluster leaves the caller's process as it was."""

import os
import subprocess
import sys

import pytest

from support.places import FOUR_SITES

PROGRAM = """
import faulthandler, os, signal, sys
import edgeflock, polars, psutil

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    children = psutil.Process().children(recursive=True)
    return handlers, dict(os.environ), sys.excepthook, faulthandler.is_enabled(), children

signal.signal(signal.SIGTERM, lambda *_: print("mine"))
before = state()
edgeflock.run(sys.argv[1], "none", actors=1)
assert state() == before, (state(), before)
signal.raise_signal(signal.SIGTERM)

import ray
ray.init("local", num_cpus=1, include_dashboard=False, object_store_memory=100 << 20)
edgeflock.run(sys.argv[1], "none", actors=1)
print(ray.get(ray.put("still running")))
"""


@pytest.mark.slow
def test_handlers_are_put_back_and_the_caller_can_start_ray_afterwards(tmp_path):
    # These keep the caller's own Ray on loopback, and from calling anything outside.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    private = {
        "HOME": str(tmp_path),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    others = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    command = [sys.executable, "-c", PROGRAM, FOUR_SITES / "scenario.toml"]
    done = subprocess.run(
        command, env=others | private, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert {"mine", "still running"} <= set(done.stdout.splitlines())
