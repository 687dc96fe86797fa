"""One site against one nginx worker, over TLS on loopback. Needs nginx and wrk.

python benchmarks/serving.py [--quick] [rates] [stalls] [memory]
"""

import hashlib
import http.client
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import psutil
from harness import QUICK, figure

from edgeflock.crypto.tls import client_context
from edgeflock.serve import Client

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.serving import NGINX, Service, nginx
from support.waiting import wait_until

SECONDS, REPEATS = (1, 1) if QUICK else (5, 3)
HUGE = 64 << 20 if QUICK else 2 << 30
ITEMS = 100 if QUICK else 2000
SLOT = 1.0
SIZES = {"16 KB": 16 << 10, "1 MB": 1 << 20}
LEAST = {
    ("16 KB", "public"): 0.6,
    ("16 KB", "with sessions"): 0.48,
    ("1 MB", "with sessions"): 0.85,
}


def wrk(url, token=None):
    """Requests a second."""
    command = ["wrk", "-t1", "-c16", f"-d{SECONDS}s", "--timeout", "30s", url]
    command += ["-H", f"Authorization: Bearer {token}"] if token else []
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in said or "Socket errors" in said:
        raise SystemExit(f"some requests failed:\n{said}")
    return float(re.search(r"Requests/sec:\s*([\d.]+)", said)[1])


class Connection:
    """One kept-alive connection to a site, with next to no work of its own."""

    def __init__(self, service, site, wallet):
        with Client(wallet) as client:
            self.headers = {"Authorization": f"Bearer {client.login(service.admin_url(site))}"}
        tls = client_context(service.operator.authority)
        port = service.admin_port + site
        self.http = http.client.HTTPSConnection("127.0.0.1", port, context=tls)

    def get(self, path):
        self.http.request("GET", path, headers=self.headers)
        response = self.http.getresponse()
        if response.status != 200:
            raise SystemExit(f"{path}: status {response.status}")
        return response

    def metric(self, name):
        rows = self.get("/metrics").read().decode().splitlines()
        return float(next(row for row in rows if row.startswith(f"edgeflock_{name}")).split()[-1])


def rates(service, www):
    (identity := service.folder / "nginx.pem").write_bytes(service.operator.equip("n", [])[1])
    # The same kind of key, version of TLS and, by default, cipher as the site's.
    tls = f"ssl_certificate {identity}; ssl_certificate_key {identity}; ssl_protocols TLSv1.3;"
    with (
        nginx(service.folder / "rival", www, "ssl", f"{tls} access_log off;") as port,
        Client(service.wallet) as client,
    ):
        token = client.login(service.admin_url(0))
        for label, size in SIZES.items():
            client.read(signed := service.admin_url(0, f"/content/{size}"))
            asked = {
                "public": (service.url(0, f"/{size}"),),
                "with sessions": (signed, token),
                "one nginx worker": (f"https://127.0.0.1:{port}/{size}",),
            }
            runs = [[wrk(*each) for each in asked.values()] for _ in range(REPEATS)]
            rate = dict(zip(asked, map(statistics.median, zip(*runs, strict=True)), strict=True))
            for name, value in rate.items():
                figure(f"{label} hits a second, {name}", value)
            for name in ("public", "with sessions"):
                ratio = rate[name] / rate["one nginx worker"]
                figure(f"{label} hits, {name} / nginx", ratio, at_least=LEAST.get((label, name)))


def memory(service, www):
    with (www / "huge").open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").digest()
    sites = [psutil.Process(pid) for pid in service.pids().values()]
    for site, source in ((0, "the origin"), (1, "a peer"), (1, "its disk")):
        connection, seen = Connection(service, site, service.wallet), hashlib.sha256()
        before = [process.memory_info().rss for process in sites]
        response, growth = connection.get("/content/huge"), 0
        while chunk := response.read(4 << 20):
            seen.update(chunk)
            now = [process.memory_info().rss for process in sites]
            growth = max(growth, *(n - b for n, b in zip(now, before, strict=True)))
        if seen.digest() != digest:
            raise SystemExit("the large item came back changed")
        name = f"MB of growth in any site, as {HUGE >> 20:,} MiB comes from {source}"
        figure(name, growth / 1e6, at_most=100)


def zipf_paths(seed):
    draw, weights = random.Random(seed), [1 / rank**0.8 for rank in range(1, ITEMS + 1)]
    while True:
        yield from (f"/content/4096?n={n}" for n in draw.choices(range(ITEMS), weights, k=1000))


def stalls(service, www):
    """Hits at a steady pace, each timed from when it was due, so that a stall counts in full."""
    done = threading.Event()

    def background(site):
        connection, paths = Connection(service, site, service.wallet), zipf_paths(site)
        while not done.wait(0.005):
            connection.get(next(paths)).read()

    connection, paths = Connection(service, 0, service.admin), zipf_paths(0)
    for number in range(ITEMS):
        connection.get(f"/content/4096?n={number}").read()
    others = [threading.Thread(target=background, args=(s,), daemon=True) for s in (1, 2)]
    for thread in others:
        thread.start()
    for phase_seconds in (2 * SECONDS, 6 * SECONDS):  # The first warms up.
        names = 'slots_total{outcome="planned"}', "planning_seconds_total"
        before, began, waits = [connection.metric(name) for name in names], time.monotonic(), []
        for number in range(phase_seconds * 200):
            time.sleep(max((due := began + number / 200) - time.monotonic(), 0))
            connection.get(next(paths)).read()
            waits.append(1000 * (time.monotonic() - due))
    done.set()
    slots, planning = (connection.metric(n) - b for n, b in zip(names, before, strict=True))
    for thread in others:
        thread.join()
    figure("slot ends while 200 hits a second were timed", slots)
    figure("ms of planning a slot at that site", 1000 * planning / max(slots, 1))
    figure("ms for a hit, median", statistics.median(waits))
    figure("ms for a hit, 99th percentile across slot ends", statistics.quantiles(waits, n=100)[98])
    figure("ms for a hit, longest", max(waits))


def main():
    if not (NGINX and shutil.which("wrk")):
        print("skipped: it needs nginx and wrk.")
        return
    with tempfile.TemporaryDirectory() as name:
        (www := Path(name, "www")).mkdir()
        for size in (4096, *SIZES.values()):
            (www / str(size)).write_bytes(random.Random(size).randbytes(size))
        with (www / "huge").open("wb") as file:
            file.truncate(HUGE)
        service = Service(Path(name))
        # A public site also has the port for sessions, which serves as it does without --public.
        flags = ["--public", "--slot", f"{SLOT}s", "--capacity", "3GiB"]
        with (
            nginx(Path(name, "origin"), www) as port,
            service.running(f"http://127.0.0.1:{port}", *flags),
        ):
            # A planned slot shows that the kernels are compiled.
            for site in range(3):
                admin = Connection(service, site, service.admin)
                wait_until(partial(admin.metric, 'slots_total{outcome="planned"}'), 900)
            parts = rates, stalls, memory
            for part in [each for each in parts if each.__name__ in sys.argv] or parts:
                part(service, www)


if __name__ == "__main__":
    main()
