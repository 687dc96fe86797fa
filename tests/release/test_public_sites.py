"""The state of a release's public sites serves on, and their routes answer as they did.

`record.py` says how the state came about. Each site's database has `flock-cache`'s saved state.
"""

import csv
import json
import shutil
import sqlite3
from contextlib import closing, redirect_stdout
from io import StringIO
from types import SimpleNamespace

import pytest

from edgeflock import load
from edgeflock.cli import build
from support.release import STORED, stored
from support.released_site import answer, origin, routes, serving
from support.serving import free_ports


def printed(line):
    with redirect_stdout(StringIO()) as out:
        build()(line.split(), standalone_mode=False)
    return out.getvalue()


@pytest.fixture(scope="module", params=[release for release, _ in stored("public")])
def released(request):
    return STORED / request.param / "public"


@pytest.fixture(scope="module")
def service(released, tmp_path_factory):
    """This checkout's `serve` on the release's state, before an origin that has changed."""
    folder = tmp_path_factory.mktemp("public")
    state = shutil.copytree(released / "state", folder / "state")
    port = free_ports(6)
    flags = f"--state state --public --no-tls --sites 2 --port {port} --admin-port {port + 3}"
    flags += " --capacity 1MiB --slot 1s --max-items 256"
    with origin("changed") as url:
        # The origin has a new port, and to a site another origin means an empty cache.
        for file in state.glob("*/site.db"):
            with closing(sqlite3.connect(file)) as database, database:
                database.execute("UPDATE site SET origin = ?", [url])
                assert database.execute("SELECT state FROM policy").fetchall()
        with serving(folder, f"--origin {url} {flags}", sites=2):
            yield SimpleNamespace(folder=folder, state=state, port=port, admin_port=port + 3)


def test_the_request_logs_are_exported_as_they_were(released, tmp_path):
    state = shutil.copytree(released / "state", tmp_path / "state")
    then = list(csv.DictReader((released / "requests.csv").read_text().splitlines()))
    now = csv.DictReader(printed(f"export {state}").splitlines())
    assert len(then) > 10
    assert [{column: row[column] for column in then[0]} for row in now] == then


def test_the_access_logs_are_a_scenario(released):
    logs = [released / "logs" / f"{site}.log" for site in ("s0", "s2")]
    lines = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    served = [line for line in lines if line["method"] == "GET" and line["status"] == 200]
    scenario = load(str(released / "logs" / "s[02].log"))
    assert list(scenario.world.network.names) == ["s0", "s2"]
    assert {line["url"] for line in served} <= set(scenario.world.items.names)


@pytest.mark.slow
def test_the_sites_that_were_added_drained_and_removed_still_are(service):
    lines = map(str.split, printed(f"sites {service.state}").splitlines())
    assert {words[0]: words[-1] for words in lines} == {"s0": "draining", "s2": "active"}
    assert answer(service.port, "/.edgeflock/ready", "en")["status"] == 503


@pytest.mark.slow
def test_each_site_serves_what_it_held_from_its_disk(released, service):
    for site, answers in json.loads((released / "answers.json").read_text()).items():
        port = service.port + int(site.removeprefix("s"))
        assert {request: answer(port, *request.split()) for request in answers} == answers
        assert answer(port, "/purged", "en")["body"] == "/purged en changed"
    assert "damaged" not in (service.folder / "serve.err").read_text()


@pytest.mark.slow
def test_every_route_answers_as_it_did(released, service):
    operator, wallet = service.state / "operator", service.folder / "admin.wallet"
    printed(f"keys wallet {wallet} --operator {operator} --role operator")
    token = printed(f"login https://127.0.0.1:{service.admin_port + 2} --wallet {wallet}").strip()
    found = routes(service.port + 2, service.admin_port + 2, operator / "ca.pem", token)
    for route, was in json.loads((released / "routes.json").read_text()).items():
        assert found[route]["status"] == was["status"], route
        assert set(was["names"]) <= set(found[route]["names"]), route
