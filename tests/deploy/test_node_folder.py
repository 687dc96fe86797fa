"""Where `edgeflock-node` keeps its files, and who else can reach them."""

import json
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support.places import TOP

pytestmark = pytest.mark.medium

# Stands in for `ray start`. Like Ray, it opens the folder that it is given to every user.
RAY = f"""#!{sys.executable} -S
import json, os, sys
given = sys.argv[sys.argv.index("--temp-dir") + 1]
os.makedirs(given, exist_ok=True)
os.chmod(given, 0o777)
print(json.dumps([given, os.environ["HOME"], os.environ["PYTHONUSERBASE"]]))
"""


@pytest.fixture
def state():
    """Not under `tmp_path`, which is too long for Ray's sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        (ray := Path(folder, "ray")).write_text(RAY)
        ray.chmod(0o755)
        yield Path(folder, "state")


def start(state, role="head"):
    command = [TOP / "deploy" / "edgeflock-node", role, "--ip", "127.0.0.1"]
    command += ["--head", "127.0.0.1:9"] if role == "worker" else []
    environment = {"PATH": f"{state.parent}:/usr/bin:/bin", "RAY_AUTH_TOKEN": "t"}
    environment["EDGEFLOCK_STATE"] = str(state)
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("role", ["head", "worker"])
@pytest.mark.parametrize("found_as", [None, 0o755, 0o777])
def test_a_nodes_files_lie_in_its_own_folder_which_stays_private(state, role, found_as):
    if found_as:
        state.mkdir()
        state.chmod(found_as)
    done = start(state, role)
    assert done.returncode == 0, done.stderr
    rays, home, packages = map(Path, json.loads(done.stdout))
    assert (mode(state), mode(home)) == (0o700, 0o700)
    assert rays.parent == home.parent == state
    assert packages.is_relative_to(home)
    assert (home / "ray_bootstrap_config.yaml").read_text() == "{}\n"


@pytest.mark.parametrize("name", ["home", "ray"])
def test_a_link_left_in_a_folder_that_was_open_is_not_followed(state, name):
    (elsewhere := state.with_name("elsewhere")).mkdir(mode=0o700)
    state.mkdir()
    (state / name).symlink_to(elsewhere)
    done = start(state)
    assert (done.returncode, f"{state / name} " in done.stderr) == (2, True)
    assert (mode(elsewhere), [*elsewhere.iterdir()]) == (0o700, [])


def test_a_home_that_others_could_write_to_is_refused(state):
    (state / "home").mkdir(parents=True)
    (state / "home").chmod(0o777)
    assert start(state).returncode == 2


def test_a_folder_that_users_share_is_refused_and_left_as_it_is(state):
    state.mkdir()
    state.chmod(0o1777)
    done = start(state)
    assert (done.returncode, "EDGEFLOCK_STATE" in done.stderr, mode(state)) == (2, True, 0o1777)


def test_a_path_too_long_for_rays_sockets_is_refused(state):
    done = start(state.with_name("x" * 40))
    assert (done.returncode, "shorter" in done.stderr) == (2, True)
