"""The tests share one cluster and run in order. The last one leaves it a machine short."""

import json
import re
import shutil
import time

import pytest

from edgeflock import SweepResult
from edgeflock.crypto.operator import Operator
from support.hosts import ADDRESS, Hosts, why_not
from support.places import FOUR_SITES, TOP, edgeflock
from support.proxies import noise, source_of
from support.serving import enrolled
from support.sweeps import untimed
from support.waiting import slots_written, wait_for_slot, wait_until, written

SLOTS = 40


@pytest.fixture(scope="module")
def hosts():
    if reason := why_not():
        pytest.skip(reason)
    hosts = Hosts()
    try:
        hosts.start()
        yield hosts
    finally:
        hosts.stop()


@pytest.fixture(scope="module")
def job(hosts):
    """A run's arguments, and what the inline engine writes for them."""
    own = shutil.copy(TOP / "examples" / "my_policy.py", hosts.disk)
    arguments = ["run", "city", "--set", "network.sites=6", "--set", f"workload.slots={SLOTS}"]
    arguments += ["--set", "network.users=40", "--set", "workload.requests=300"]
    for policy in ("flock", "ol-medc", "lru:cooperate=true", f"{own}:MyPolicy"):
        arguments += ["--policy", policy]
    done = edgeflock(*arguments, "--engine", "inline", "--out", hosts.disk / "inline")
    assert done.returncode == 0, done.stderr
    return [*arguments, "--address", ADDRESS, "--actors", 3, "--json"], written(
        hosts.disk / "inline"
    )


def finish(process, folder):
    shown, errors = process.communicate(timeout=400)
    assert process.returncode == 0, errors
    assert json.loads(shown) == json.loads((folder / "summary.json").read_text())
    return json.loads(shown)["engine"]


def pinned(hosts, name, labels):
    folder = shutil.copytree(FOUR_SITES, hosts.disk / name)
    rows = (folder / "sites.csv").read_text().split()
    lines = [f"{row},{label}\n" for row, label in zip(rows, ["host", *labels], strict=True)]
    (folder / "sites.csv").write_text("".join(lines))
    return ["run", folder / "scenario.toml", "--policy", "dca", "--address", ADDRESS, "--json"]


def test_two_runs_share_three_hosts_one_spread_and_one_pinned(hosts, job):
    arguments, expected = job
    spread = hosts.edgeflock(*arguments, "--out", hosts.disk / "spread")
    other = pinned(hosts, "pins", ["south", "south", "north", "south"])
    other = hosts.edgeflock(*other, "--out", hosts.disk / "pinned")
    assert finish(other, hosts.disk / "pinned")["sites_by_machine"] == {"south": 3, "north": 1}
    where = finish(spread, hosts.disk / "spread")["sites_by_machine"]
    assert where == {"head": 2, "north": 2, "south": 2}
    assert written(hosts.disk / "spread") == expected


def test_a_sweep_needs_no_shared_disk(hosts):
    folder = shutil.copytree(FOUR_SITES, hosts.disk / "swept")
    own = shutil.copy(TOP / "examples" / "my_policy.py", folder)
    job = ["sweep", folder, "--policy", f"{own}:MyPolicy", "--vary", "MyPolicy.loyalty=0,9"]
    there = hosts.edgeflock(*job, "--address", ADDRESS, "--out", folder / "there")
    errors = there.communicate(timeout=400)[1]
    assert there.returncode == 0, errors
    assert edgeflock(*job, "--engine", "inline", "--out", folder / "here").returncode == 0
    assert untimed(SweepResult.read(folder / "there")) == untimed(SweepResult.read(folder / "here"))


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_a_service_runs_a_scenarios_sites_on_the_hosts_that_it_names(hosts):
    (www := hosts.folder / "www").mkdir()
    (www / "a").write_bytes(body := noise(50_000))
    (hosts.disk / "live.csv").write_text("id,host\nnear,north\nfar,south\n")
    (scenario := hosts.disk / "live.toml").write_text('network.sites = "live.csv"')
    operator = Operator.create(hosts.disk / "operator")
    wallet = enrolled(operator, hosts.disk / "me.wallet")
    serve = ["serve", scenario, "--origin", www, "--operator", operator.folder, "--slot", "500ms"]
    serve += ["--state", hosts.disk / "state", "--address", ADDRESS, "--no-keep-misses"]
    service = hosts.edgeflock(*serve, "--bind", "0.0.0.0")
    try:
        # If its sites do not start, it ends, and so does the wait.
        lines = [service.stdout.readline() for _ in range(2)]
        assert all(lines), service.stderr.read()
        urls = dict(line.split()[:2] for line in lines)
        assert urls == {"near": "https://10.77.0.2:8443", "far": "https://10.77.0.3:8444"}
        logins = {url: hosts.edgeflock("login", url, "--wallet", wallet) for url in urls.values()}
        tokens = {url: login.communicate(timeout=60)[0].strip() for url, login in logins.items()}

        def source(site, query):
            url = urls[site]
            trust = ["--cacert", operator.folder / "ca.pem", "--oauth2-bearer", tokens[url]]
            head, _, got = hosts.curl(*trust, f"{url}/content/a?{query}").partition(b"\r\n\r\n")
            assert got == body
            return source_of(re.search(r"Cache-Status: (.*)\r", f"{head.decode()}\r")[1])

        def reaches_the_peer(query):
            assert source("near", query) == "origin"
            wait_until(lambda: source("near", query) == "local")
            return source("far", query) == "peer"

        # A peer that is slow with its first handshake is passed over for a while.
        assert any(map(reaches_the_peer, range(20)))
    finally:
        hosts.end(service)
        errors = service.communicate(timeout=60)[1]
    assert (service.returncode, "warning" in errors) == (0, False), errors
    assert not (hosts.disk / "state").exists()


@pytest.mark.parametrize(
    ("label", "environment", "message"),
    [
        ("nroth", {}, "Did you mean 'north'?"),
        ("north", {"RAY_AUTH_TOKEN": None}, "token is missing or wrong"),
        ("south", {"RAY_AUTH_TOKEN": "0" * 64}, "token is missing or wrong"),
    ],
)
def test_a_mistake_gives_one_clear_error(hosts, label, environment, message):
    arguments = pinned(hosts, label, [label] * 4)
    process = hosts.edgeflock(*arguments, "--out", hosts.disk / label / "out", **environment)
    errors = process.communicate(timeout=120)[1]
    assert (process.returncode, message in errors, "Traceback" in errors) == (2, True, False), (
        errors
    )


def test_a_host_is_cut_off_and_comes_back(hosts, job):
    arguments, expected = job
    out = hosts.disk / "cut"
    process = hosts.edgeflock(*arguments, "--out", out)
    wait_for_slot(process, out, 5)
    hosts.shell("ip link set north down")
    time.sleep(8)
    stalled_at = slots_written(out)
    hosts.shell("ip link set north up")
    finish(process, out)
    assert stalled_at < SLOTS
    assert written(out) == expected


def test_the_sites_of_a_killed_host_move_to_the_others(hosts, job):
    arguments, expected = job
    out = hosts.disk / "killed"
    process = hosts.edgeflock(*arguments, "--out", out)
    wait_for_slot(process, out, 10)
    hosts.power_off("south")
    engine = finish(process, out)
    assert engine["recoveries"] >= 1
    assert set(engine["sites_by_machine"]) <= {"head", "north"}
    assert written(out) == expected
