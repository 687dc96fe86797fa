"""The tests share one cluster and run in order. The last one leaves it a machine short."""

import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import pytest

from edgeflock import SweepResult
from support.hosts import ADDRESS, Hosts, why_not
from support.places import FOUR_SITES, TOP, edgeflock
from support.proxies import noise, source_of
from support.sweeps import untimed
from support.waiting import slots_written, wait_for_slot, wait_until, written

pytestmark = pytest.mark.slow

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


@pytest.mark.parametrize("name", ["head", "north", "south"])
def test_each_node_keeps_its_logs_in_its_own_private_folder(hosts, name):
    state = hosts.folder / name
    assert (state / "ray" / "session_latest" / "logs" / "raylet.out").is_file()
    assert state.stat().st_mode & 0o777 == 0o700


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


@pytest.fixture(scope="module")
def service(hosts):
    """A service with a site on each worker. `source` asks a site, and says who had the item."""
    if not shutil.which("curl"):
        pytest.skip("curl is not installed")
    (www := hosts.folder / "www").mkdir()
    (www / "a").write_bytes(body := noise(50_000))
    (hosts.disk / "live.csv").write_text("id,host\nnear,north\nfar,south\n")
    (scenario := hosts.disk / "live.toml").write_text('network.sites = "live.csv"')
    serve = ["serve", scenario, "--origin", www, "--public", "--policy", "lru:cooperate=true"]
    serve += ["--state", hosts.disk / "state", "--address", ADDRESS, "--bind", "0.0.0.0"]
    process, urls = hosts.edgeflock(*serve), {}

    def read_announcement():
        # If its sites do not start, it ends, and so does the wait.
        line = process.stdout.readline()
        assert line, process.stderr.read()
        urls.update([line.split()[:2]])

    def source(site, query):
        trust = ["--cacert", hosts.disk / "state" / "operator" / "ca.pem"]
        head, _, got = hosts.curl(*trust, f"{urls[site]}/a?{query}").partition(b"\r\n\r\n")
        assert got == body
        return source_of(re.search(r"Cache-Status: (.*)\r", f"{head.decode()}\r")[1])

    try:
        read_announcement()
        read_announcement()
        yield SimpleNamespace(urls=urls, source=source, read_announcement=read_announcement)
    finally:
        hosts.end(process)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "failed" in errors, "Traceback" in errors) == (0, False, False)


def reaches_its_peer(service, name):
    """A peer that is slow with its first handshake, or was dead, is passed over for a while."""
    queries = (f"{name}{number}" for number in count())

    def sources(query):
        return [service.source(site, query) for site in ("near", "near", "far")]

    return wait_until(lambda: sources(next(queries)) == ["origin", "local", "peer"], 60)


def test_a_service_runs_a_scenarios_sites_on_the_hosts_that_it_names(hosts, service):
    assert service.urls == {"near": "https://10.77.0.2:8443", "far": "https://10.77.0.3:8444"}
    assert reaches_its_peer(service, "before")
    assert not [*(hosts.disk / "state").glob("site-*")]


def test_the_sites_of_a_killed_host_move_to_the_others(hosts, job, service):
    """Those of a run, and those of a service."""
    arguments, expected = job
    out = hosts.disk / "killed"
    process = hosts.edgeflock(*arguments, "--out", out)
    assert service.source("near", "kept") == "origin"
    wait_for_slot(process, out, 10)
    hosts.power_off("south")
    assert [service.source("near", query) for query in ("kept", "new")] == ["local", "origin"]
    engine = finish(process, out)
    assert engine["recoveries"] >= 1
    assert set(engine["sites_by_machine"]) <= {"head", "north"}
    assert written(out) == expected

    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(service.read_announcement).result(180)
        except TimeoutError:
            hosts.stop()
            raise
    assert service.urls["far"] in ("https://10.77.0.1:8444", "https://10.77.0.2:8444")
    assert reaches_its_peer(service, "after")
    assert service.source("far", "kept") == "peer"
