"""`edgeflock run` from the outside."""

import csv
import json
import os
import signal
import subprocess
import sys
from ipaddress import ip_address

import psutil
import pytest

from edgeflock.cli import COMMANDS
from support.places import FOUR_SITES, edgeflock, edgeflock_process
from support.waiting import wait_for_slot, wait_until

SCENARIO = FOUR_SITES / "scenario.toml"
LONG = ["--set", "workload.slots=100000", "--policy", "none", "--actors", "1"]


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("engine", ["inline", "ray"])
def test_four_sites_gives_the_expected_answers(engine, tmp_path):
    policies = ["--policy", "st-medc", "--policy", "ol-medc:k=4", "--policy", "ip-medc"]
    # Only a process of its own shows that Ray adds nothing to the standard output.
    run = edgeflock_process if engine == "ray" else edgeflock
    done = run("run", SCENARIO, *policies, "--engine", engine, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["engine"].get("actors", 4) == 4
    scores = {(row["policy"], row["slot"]): row for row in rows(tmp_path / "slots.csv")}
    expected = rows(FOUR_SITES / "expected.csv")
    assert len(scores) == len(expected)
    for row in expected:
        held = set()
        for change in rows(tmp_path / "placements.csv"):
            if change["policy"] == row["policy"] and int(change["slot"]) <= int(row["slot"]):
                apply = held.add if change["action"] == "add" else held.remove
                apply(f"{change['site']}:{change['item']}")
        assert " ".join(sorted(held)) == row["held"]
        for name in ("benefit", "cost", "revenue"):
            assert float(scores[row["policy"], row["slot"]][name]) == float(row[name])
    assert summary["policies"]["ip-medc"]["revenue"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--policy", "flok"], ["'flok'", "'flock'"]),
        (["--policy", "ol-medc:kk=1"], ["'kk'", "'k'"]),
        (["--policy", "ol-medc:k=many"], ["k cannot be 'many'"]),
        (["--policy", "nowhere.py:Mine"], ["nowhere.py", "no such file"]),
        (["--set", "network.capacty=3"], ["capacty", "capacity"]),
        (["--set", "workload.requests=gone.csv"], ["gone.csv"]),
        (["--address", "head"], ["HOST:PORT"]),
        (["--resume"], ["no unfinished run"]),
    ],
)
def test_a_mistake_gives_exit_2_one_message_and_no_folder(arguments, words, tmp_path):
    done = edgeflock("run", SCENARIO, *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1), done.stderr
    assert all(word in done.stderr for word in words), done.stderr
    assert not list(tmp_path.glob("runs/*"))


def test_a_run_never_overwrites_another(tmp_path):
    quick = ["run", SCENARIO, "--policy", "none", "--engine", "inline"]
    assert [edgeflock(*quick, cwd=tmp_path).returncode for _ in range(2)] == [0, 0]
    first, _ = (tmp_path / "runs").iterdir()
    before = (first / "summary.json").read_bytes()
    again = edgeflock(*quick, "--out", first)
    assert (again.returncode, (first / "summary.json").read_bytes()) == (2, before)


@pytest.mark.parametrize(
    "how",
    [
        signal.SIGINT,
        pytest.param(signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param(signal.SIGKILL, marks=pytest.mark.slow),
    ],
)
def test_the_cluster_stays_on_loopback_and_ends_with_the_run(how, tmp_path):
    command = [sys.executable, "-m", "edgeflock", "run", *LONG, "--out", tmp_path / "out"]
    home = tmp_path / "home"
    home.mkdir()
    driver = subprocess.Popen(
        command,
        env=os.environ | {"HOME": str(home)},
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs ignore SIGINT, and so would their children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for_slot(driver, tmp_path / "out", 2)
        started = psutil.Process(driver.pid).children(recursive=True)
        pids = {driver.pid, *(process.pid for process in started)}
        sockets = [each for each in psutil.net_connections() if each.pid in pids]
    finally:
        driver.send_signal(how)
    errors = driver.communicate(timeout=120)[1]

    ends = {end.ip.removeprefix("::ffff:") for s in sockets for end in (s.laddr, s.raddr) if end}
    assert ends
    assert all(ip_address(end).is_loopback for end in ends), ends
    assert "Traceback" not in errors
    assert not (home / ".ray").exists()
    wait_until(lambda: not any(map(alive, started)), 60 if how == signal.SIGKILL else 0)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_help_is_light_and_every_command_has_an_example():
    script = (
        "import sys; from edgeflock.cli import build\n"
        "for words in sys.argv[1:]: build()([*words.split(), '--help'], standalone_mode=False)\n"
        "print('heavy:', *{'ray', 'numba', 'numpy'} & set(sys.modules))"
    )
    shown = subprocess.check_output([sys.executable, "-c", script, "", *COMMANDS], text=True)
    pages = shown.split("Usage:")[1:]
    assert len(pages) == 1 + len(COMMANDS)
    assert [page for page in pages if "Example" not in page] == []
    assert shown.endswith("heavy:\n")


def test_policies_lists_parameters_and_sources():
    listed = json.loads(edgeflock("policies", "--json").stdout)
    assert listed["ol-medc"]["parameters"] == {"k": 1}
    assert "Xia" in listed["ol-medc"]["source"]
    assert all(about["aim"] for about in listed.values())
