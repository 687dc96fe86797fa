"""One public service on real Ray, under the default policy, whose sites change and are killed.

The tests share it and run in order. The last one stops it.
"""

import http.client
import json
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from edgeflock.cli import build
from edgeflock.model.errors import InputError
from support.proxies import noise, source_of
from support.replay import User, emulate
from support.serving import NGINX, Service, listening, nginx
from support.waiting import wait_until

pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")

KILLS = int(os.environ.get("CHAOS_RUNS", "3"))
SMALL = {f"/small{number}": noise(20_000, number) for number in range(12)}
# Together these are more than the sites can hold, so that transfers are always under way.
LARGE = {f"/large{number}": noise(1_200_000 + number, number) for number in range(12)}
ORIGIN = """
    location /large { limit_rate 8m; }
    location /large1 { limit_rate 8m; ssi on; ssi_types *; }  # Sent in chunks, with no length.
    location = /me { return 200 "$http_cookie$http_authorization"; }
    location = /private { add_header Cache-Control "private, max-age=99"; return 200 $http_x_who; }
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operating")
    (www := folder / "www").mkdir()
    for path, body in (SMALL | LARGE).items():
        (www / path[1:]).write_bytes(body)
    flags = ["--public", "--no-tls", "--slot", "500ms", "--capacity", "3MB"]
    flags += ["--access-log", folder / "logs"]
    with (
        nginx(folder / "nginx", www, server=ORIGIN) as port,
        Service(folder).running(f"http://127.0.0.1:{port}", *flags, sites=2) as running,
    ):
        yield running


def get(service, site, path, **headers):
    with closing(User([service.url(site)])) as user:
        return user.get(0, path, **headers)


def sources(service, site):
    got = {path: get(service, site, path) for path in SMALL}
    assert {path: each[2] for path, each in got.items()} == SMALL
    return {source_of(each[1]) for each in got.values()}


def test_sites_are_added_drained_and_removed_and_no_item_is_fetched_twice(service, capsys):
    def sites(*flags):
        build()(["sites", str(service.state), *flags], standalone_mode=False)
        return {line.split()[0]: line.split()[-1] for line in capsys.readouterr().out.splitlines()}

    def ready(site):
        return get(service, site, "/.edgeflock/ready")[0]

    assert "To emulate it: --policy flock-cache\n" in service.said()
    assert (ready(0), sources(service, 0)) == (200, {"origin"})
    pids = service.pids()

    assert sites("--add", "s2") == {"s0": "active", "s1": "active", "s2": "active"}
    assert ready(2) == 200
    assert sources(service, 2) <= {"peer", "local"}
    assert sites("--drain", "s0")["s0"] == "draining"
    wait_until(lambda: ready(0) == 503, 20)
    assert sources(service, 0) == {"local"}
    assert sources(service, 1) <= {"peer", "local"}
    assert sites("--remove", "s0").keys() == {"s1", "s2"}
    assert not listening(service.port)
    assert sources(service, 1) <= {"peer", "local"}
    assert service.pids()["s1"] == pids["s1"]

    for flags, refusal in (("--drain", "s0"), "no site 's0'"), (("--add", "x"), "the next is s3"):
        with pytest.raises(InputError, match=refusal):
            sites(*flags)
    assert sites("--add", "s0")["s0"] == "active"
    assert sources(service, 0) == {"local"}
    assert (service.folder / "nginx" / "access.log").read_text().count("GET") == len(SMALL)


def test_sites_killed_under_load_give_no_wrong_body_and_no_other_users_page(service):
    done, bodies = threading.Event(), SMALL | LARGE

    def user(number):
        draw, seen = random.Random(number), Counter()
        for _ in range(5000 * KILLS):
            if done.wait(0.02):
                break
            path, headers, status = draw.choice([*bodies, *["/me", "/private"] * 4]), {}, 200
            if path not in bodies:
                name = draw.choice(["Cookie", "Authorization"]) if path == "/me" else "X-Who"
                headers[name], expected = f"user={number}", f"user={number}".encode()
            elif draw.random() < 0.2:
                start = draw.randrange(len(bodies[path]))
                headers["Range"], expected, status = f"bytes={start}-", bodies[path][start:], 206
            else:
                expected = bodies[path]
            try:
                got, cache_status, body = get(service, draw.randrange(3), path, **headers)
            except (OSError, http.client.HTTPException):
                seen["broken"] += 1
                continue
            # A range of a body whose length is not yet known is answered with all of it.
            whole = (got, body) == (200, bodies.get(path))
            assert got == 502 or whole or (got, body) == (status, expected), (path, got, body[:40])
            seen[source_of(cache_status) if got != 502 else "broken"] += 1
        return seen

    draw = random.Random(0)
    with ThreadPoolExecutor(4) as pool:
        users = [pool.submit(user, number) for number in range(4)]
        try:
            for _ in range(KILLS):
                time.sleep(draw.uniform(0.3, 1))
                name, pid = draw.choice(sorted(service.pids().items()))
                os.kill(pid, signal.SIGKILL)
                wait_until(lambda name=name, pid=pid: service.pids()[name] != pid)
        finally:
            done.set()
        seen = sum((each.result() for each in users), Counter())
    assert min(seen[kind] for kind in ("broken", "origin", "peer", "local")) > 0, seen
    for site in range(3):
        assert all(get(service, site, path)[2] == body for path, body in bodies.items())


def test_the_access_logs_are_run_as_they_are(service):
    assert service.stop() == (0, [])
    assert "failed" not in service.said()
    lines = [
        (log.stem, json.loads(line))
        for log in (service.folder / "logs").iterdir()
        for line in log.read_text().splitlines()
    ]
    assert {(name, line["site"]) for name, line in lines} == {(s, s) for s in ("s0", "s1", "s2")}
    totals = emulate(service.folder, "logs", "lru", "3MB", "1s")
    assert totals["requests"] == sum(line["status"] < 300 for _, line in lines)
