"""`edgeflock serve` on real Ray, before real nginx, asked by real curl.

A service takes seconds to start, so each test walks one through a whole story.
"""

import csv
import io
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count

import pytest

from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import RunError
from edgeflock.scenario import load
from edgeflock.serve import Client
from support.places import edgeflock
from support.proxies import noise, source_of
from support.serving import NGINX, Service, enrolled, nginx
from support.waiting import wait_until

pytestmark = pytest.mark.skipif(
    not (NGINX and shutil.which("curl")), reason="nginx and curl are not both installed"
)

ITEMS = {f"item{number}": noise(20_000, number) for number in range(12)}
SLOW = noise(3_000_000)


@pytest.fixture
def www(tmp_path):
    (root := tmp_path / "www").mkdir()
    for name, body in (ITEMS | {"slow": SLOW}).items():
        (root / name).write_bytes(body)
    return root


def size_of(file):
    """0 for one that has just been evicted."""
    with suppress(FileNotFoundError):
        return file.stat().st_size
    return 0


def tokens(service, wallet):
    with Client(wallet) as client:
        return [client.login(service.url(site)) for site in range(3)]


def ask(service, site, name, token):
    status, cache_status, body = service.curl(site, f"/content/{name}", token[site])
    assert (status, body) == (200, ITEMS[name.partition("?")[0]])
    return source_of(cache_status)


def metric(service, site, name):
    text = service.curl(site, "/metrics", tokens(service, service.admin)[site])[2].decode()
    return float(next(row for row in text.splitlines() if row.startswith(name)).split()[-1])


def until_local(service, client, wanted):
    """Asks each site for its items, until all of them come from its own disk."""

    def local():
        urls = [service.url(site, f"/content/{name}") for site, name in wanted]
        return {source_of(client.get(url, service.folder / "got")) for url in urls} == {"local"}

    wait_until(local)


@pytest.mark.slow
def test_flock_places_what_is_popular_and_the_log_replays(tmp_path, www):
    """No misses are kept, so whatever is local is there because the policy placed it."""
    service, log = Service(tmp_path), tmp_path / "nginx" / "access.log"
    flags = ["--policy", "flock", "--slot", "500ms", "--no-keep-misses", "--capacity", "45kB"]
    popular = [(site, f"item{2 * site + each}") for site in range(3) for each in range(2)]
    with (
        nginx(tmp_path / "nginx", www) as port,
        service.running(f"http://127.0.0.1:{port}", *flags),
        Client(service.wallet) as client,
    ):
        token = tokens(service, service.wallet)
        assert {ask(service, *pair, token) for pair in popular} == {"origin"}
        wait_until(lambda: log.read_text().count("GET") >= 6)
        until_local(service, client, popular)
        before = log.read_text()
        assert {ask(service, *pair, token) for pair in popular} == {"local"}
        assert ask(service, 0, "item5", token) == "peer"
        assert log.read_text() == before
        assert metric(service, 0, "edgeflock_stored_bytes") == 40_000
        assert metric(service, 0, "edgeflock_message_bytes_total") > 0

        until_local(service, client, [(0, "item10"), (0, "item11"), *popular[2:]])
        assert service.stop() == (0, [])
    assert "warning" not in service.said()

    table = edgeflock("export", service.state).stdout
    rows = list(csv.DictReader(io.StringIO(table)))
    assert {row["item"] for row in rows} == {f"/item{n}" for n in (*range(6), 10, 11)}
    assert len({row["user"] for row in rows}) == 1
    assert "127.0.0.1" not in table
    (tmp_path / "requests.csv").write_text(table)
    (replay := tmp_path / "replay.toml").write_text(
        '[network]\nsites = 3\ncapacity = "45kB"\n'
        '[workload]\nrequests = "requests.csv"\nslot_length = "1s"\n'
    )
    workload = load(replay).workload
    replayed = sum(workload.requests(slot).count.sum() for slot in range(workload.slots))
    assert replayed == sum(int(row["count"]) for row in rows)

    (kept := tmp_path / "kept").write_text(edgeflock("export", service.state, "--contracts").stdout)
    assert set((tmp_path / "me.wallet.contracts").read_text().split()) < {*kept.read_text().split()}
    assert edgeflock("keys", "verify", kept, "--operator", tmp_path / "operator").returncode == 0


@pytest.mark.slow
def test_a_service_outlives_its_parts(tmp_path, www):
    service, slow = Service(tmp_path), "location = /slow { limit_rate 1m; }"
    flags = ["--slot", "500ms", "--policy", "st-medc", "--max-items", "256"]
    with ExitStack() as origin, Client(service.wallet) as client, ThreadPoolExecutor(1) as pool:
        url = f"http://127.0.0.1:{origin.enter_context(nginx(tmp_path / 'n', www, server=slow))}"
        with service.running(url, *flags):
            got = tmp_path / "got"
            done = edgeflock(
                "get", service.url(0, "/content/item0"), "--wallet", service.wallet, "-o", got
            )
            assert (done.returncode, got.read_bytes()) == (0, ITEMS["item0"])
            token = tokens(service, service.wallet)
            token[1] = edgeflock("login", service.url(1), "--wallet", service.wallet).stdout.strip()
            # A peer that is slow with its first handshake is passed over for a while.
            fresh = (f"item0?try={number}" for number in count())
            wait_until(
                lambda: (
                    (name := next(fresh))
                    and [ask(service, site, name, token) for site in (0, 1, 1)]
                    == ["origin", "peer", "local"]
                )
            )

            def placed(site):
                ask(service, site, "item0", token)
                return metric(service, site, "edgeflock_placed_items")

            wait_until(lambda: placed(1))

            # More items than there are numbers: the index starts again, and so does placing.
            for number in range(400):
                client.read(service.url(number % 3, f"/content/item1?v={number}"))
            wait_until(lambda: placed(2))

            rival = enrolled(Operator.create(tmp_path / "rival"), tmp_path / "rival.wallet")
            with Client(rival) as other, pytest.raises(RunError, match="not certified"):
                other.login(service.url(0))
            banned = enrolled(service.operator, tmp_path / "banned.wallet")
            theirs = tokens(service, banned)
            edgeflock("keys", "revoke", banned, "--operator", tmp_path / "operator")
            wait_until(lambda: service.curl(2, "/content/item0", theirs[2])[0] == 401, 20)

            # Site 0 is killed in mid-transfer, and the coordinator with it.
            pids, items = service.pids(), next(service.state.glob("site-*0")) / "items"
            whole = set(items.iterdir())
            getting = pool.submit(client.get, service.url(0, "/content/slow"), tmp_path / "slow")
            partial = wait_until(
                lambda: [f for f in {*items.iterdir()} - whole if size_of(f) > 20_000]
            )
            first = next(iter(pids))
            for name in (first, "coordinator"):
                os.kill(pids[name], signal.SIGKILL)
            with pytest.raises(RunError):
                getting.result()
            assert not [*tmp_path.glob("slow"), *tmp_path.glob(".*part")]
            assert ask(service, 1, "item2", token) == "origin"
            (www / "item0").write_bytes(b"new")
            with Client(service.admin) as admin:
                admin.purge(service.url(1, "/content/item0"))

            wait_until(lambda: all(service.pids()[n] != pids[n] for n in (first, "coordinator")))
            assert not partial[0].exists()
            assert client.read(service.url(0, "/content/item0")) == b"new"
            assert client.read(service.url(0, "/content/slow")) == SLOW
            with Client(banned) as other, pytest.raises(RunError, match="revoked"):
                other.login(service.url(0))
            assert "failed" not in service.said()

        origin.close()
        with service.running(url, *flags):
            token = tokens(service, service.wallet)
            assert ask(service, 1, "item2", token) == "local"
            # Sites pool their totals, so the policy may have placed it here too.
            assert ask(service, 2, "item2", token) in ("peer", "local")
            assert service.curl(0, "/content/item9", token[0])[0] == 502
