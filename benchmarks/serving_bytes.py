"""Three live flock-cache sites against three nginx caches, on one day of the World Cup log.

python benchmarks/serving_bytes.py [--quick] [PERCENT ...]

Each PERCENT is a site's capacity, as a share of all items' sizes. It needs nginx.
"""

import re
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import polars as pl
from harness import QUICK, data, figure

from edgeflock.crypto.tls import client_context
from edgeflock.serve import Client

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.replay import User, emulate, origin_bytes, replay
from support.serving import NGINX, Service, free_ports, nginx
from support.waiting import wait_until

REQUESTS = 2000 if QUICK else 50_000
LINK_PRICE = 0.125
"""Of a byte between sites. A byte from the origin costs 1."""
SLOT = "1s"
NEAR_SLOTS = ("800ms", "900ms", SLOT, "1100ms", "1200ms")
"""The emulation's slots end at other requests than the live ones. These show what that can do."""
_BETWEEN_SAMPLES = 100
_BACKLOG = 3000


class Trace(NamedTuple):
    sizes: dict[str, int]
    requests: list[tuple[int, str]]
    www: Path


class Traffic(NamedTuple):
    """Bytes of body from the origin, between sites, and held by a site on average."""

    origin: float
    peer: float
    held: float

    @property
    def bill(self):
        return self.origin + LINK_PRICE * self.peer


def read_trace(www):
    """The day's first requests. Its 40 sites are dealt out to three, in order of name."""
    table = pl.read_parquet(data("worldcup98") / "worldcup-geant.parquet")
    rows = table.sort("time", maintain_order=True).head(REQUESTS).to_dicts()
    site = {name: n % 3 for n, name in enumerate(sorted({row["site"] for row in rows}))}
    path = {item: f"/{n}" for n, item in enumerate(dict.fromkeys(row["item"] for row in rows))}
    sizes = {path[row["item"]]: int(row["size"]) for row in rows}
    www.mkdir()
    for name, size in sizes.items():
        (www / name[1:]).write_bytes(bytes(size))
    return Trace(sizes, [(site[row["site"]], path[row["item"]]) for row in rows], www)


@contextmanager
def origin(trace):
    """Gives a new folder, and the URL of an origin whose log is in it."""
    with (
        tempfile.TemporaryDirectory() as name,
        nginx(Path(name, "origin"), trace.www, server="expires 1d;") as port,
    ):
        yield Path(name), f"http://127.0.0.1:{port}"


def replayed(trace, urls, held):
    """Replays the trace one request at a time. Gives the mean of `held`, sampled on the way."""
    samples = []
    with closing(User(urls)) as user:
        for start in range(0, len(trace.requests), _BETWEEN_SAMPLES):
            replay(user, trace.requests[start : start + _BETWEEN_SAMPLES], trace.sizes)
            samples.append(held())
    return statistics.mean(samples) / 3


def files_in(folder):
    return [file for file in folder.iterdir() if "." not in file.name]


def flock_cache(trace, capacity):
    """The live sites' traffic, and the origin's bytes in emulations of their access logs."""
    with origin(trace) as (folder, url):
        service = Service(folder)
        prices = "objective.cloud_cost=1", f"objective.link_cost={LINK_PRICE}"
        flags = ["--public", "--no-tls", "--capacity", capacity, "--slot", SLOT]
        flags += ["--access-log", folder / "logs"]
        with (
            service.running(url, *flags, *(f"--set={price}" for price in prices)),
            Client(service.admin) as client,
        ):
            trust = HTTPSHandler(context=client_context(service.operator.authority))
            web = build_opener(ProxyHandler({}), trust)

            def metric(name):
                for site in map(service.admin_url, range(3)):
                    session = {"Authorization": f"Bearer {client.login(site)}"}
                    with web.open(Request(f"{site}/metrics", headers=session)) as response:
                        text = response.read().decode()
                    yield float(re.search(rf"^edgeflock_{name} (.*)", text, re.MULTILINE)[1])

            def held():
                total = 0
                for file in service.state.glob("site-*/items/*"):
                    with suppress(FileNotFoundError):
                        total += file.stat().st_size
                return total

            # A planned slot shows that the kernels are compiled.
            wait_until(lambda: time.sleep(1) or all(metric('slots_total{outcome="planned"}')), 900)
            mean_held = replayed(trace, [service.url(site) for site in range(3)], held)
            peer = sum(metric('fetched_bytes_total{source="peer"}'))
        emulated = [
            emulate(folder, "logs", "flock-cache", f"{capacity}B", slot, prices)["origin_bytes"]
            for slot in NEAR_SLOTS
        ]
        live = Traffic(origin_bytes(folder / "origin" / "access.log"), peer, mean_held)
        return live, emulated


def nginx_site(folder, url, max_size, ports, site, hashed):
    """Port `ports + site` is its cache. With `hashed`, its users' port picks an item's owner.

    nginx evicts only when its cache manager wakes, which is every ten seconds: time for this replay
    to fill the disk many times over. So a second cache, `pace`, always has files for the manager to
    delete, one every 5 ms, and at each waking it also trims the real one.
    """
    caches = "".join(f"server 127.0.0.1:{ports + n};" for n in range(3))
    http = f"""
        proxy_cache_path items keys_zone=items:8m max_size={max_size} inactive=1d;
        proxy_cache_path pace keys_zone=pace:8m max_size=1 manager_files=1 manager_sleep=5ms;
        proxy_http_version 1.1; proxy_set_header Connection "";
        upstream origin {{ server {url.removeprefix("http://")}; keepalive 4; }}
        upstream owner {{ hash $request_uri consistent; {caches} keepalive 4; }}
        log_format owners "$upstream_addr $body_bytes_sent";
        server {{
            listen 127.0.0.1:{ports + site}; access_log off;
            location / {{ proxy_cache items; proxy_pass http://origin; }}
            location /empty {{ expires 1d; return 200; }}
        }}"""
    own = "proxy_cache items; proxy_pass http://origin; access_log off;"
    routed = "proxy_pass http://owner; access_log owners.log owners;"
    server = f"""
        location / {{ {routed if hashed else own} }}
        location /pace {{ proxy_cache pace; proxy_pass http://127.0.0.1:{ports + site}/empty; }}"""
    return nginx(folder, folder, server=server, http=http, port=ports + 3 + site)


def nginx_caches(trace, max_size, hashed):
    with origin(trace) as (folder, url), ExitStack() as running:
        ports, folders = free_ports(6), [folder / f"s{site}" for site in range(3)]
        for site, site_folder in enumerate(folders):
            running.enter_context(nginx_site(site_folder, url, max_size, ports, site, hashed))
        urls = [f"http://127.0.0.1:{ports + 3 + site}" for site in range(3)]
        pacer, numbers, size_of = running.enter_context(closing(User(urls))), count(), {}

        def top_up():
            for site, site_folder in enumerate(folders):
                for _ in range(_BACKLOG - len(files_in(site_folder / "pace"))):
                    pacer.get(site, f"/pace{next(numbers)}")

        def held():
            top_up()
            total = 0
            for file in (
                file for site_folder in folders for file in files_in(site_folder / "items")
            ):
                with suppress(FileNotFoundError):
                    if file.name not in size_of:
                        path = re.search(rb"KEY: http://origin(/\d+)", file.read_bytes())[1]
                        size_of[file.name] = trace.sizes[path.decode()]
                    total += size_of[file.name]
            return total

        top_up()
        wait_until(
            lambda: all(len(files_in(site_folder / "pace")) < _BACKLOG for site_folder in folders)
        )
        mean_held, peer = replayed(trace, urls, held), 0
        for site, site_folder in enumerate(folders if hashed else ()):
            rows = map(str.split, (site_folder / "owners.log").read_text().splitlines())
            peer += sum(int(size) for owner, size in rows if owner != f"127.0.0.1:{ports + site}")
        return Traffic(origin_bytes(folder / "origin" / "access.log"), peer, mean_held)


def nginx_holding(trace, capacity, held, hashed):
    """nginx counts headers and whole blocks, so it gets more disk until it holds as much."""
    max_size = capacity
    for _ in range(1 if QUICK else 4):
        traffic = nginx_caches(trace, max_size, hashed)
        if traffic.held >= held:
            break
        max_size = int(max_size * 1.03 * held / traffic.held)
    return traffic


def show(name, traffic):
    figure(f"{name}: MB of content at a site, mean", traffic.held / 1e6)
    figure(f"{name}: MB from the origin", traffic.origin / 1e6)
    figure(f"{name}: MB between sites", traffic.peer / 1e6)
    figure(f"{name}: bill", traffic.bill / 1e6)


def compare(trace, percent):
    capacity = int(sum(trace.sizes.values()) * percent / 100)
    ours, emulated = flock_cache(trace, capacity)
    alone, hashed = (nginx_holding(trace, capacity, ours.held, h) for h in (False, True))
    for label, result in ("flock-cache", ours), ("nginx", alone), ("nginx, hashed", hashed):
        show(f"{percent:g}%, {label}", result)
    for slot, fetched in zip(NEAR_SLOTS, emulated, strict=True):
        figure(f"{percent:g}%, emulated with slots of {slot}: MB from the origin", fetched / 1e6)
    origin_ratio, bill_ratio = ours.origin / alone.origin, ours.bill / hashed.bill
    figure(f"{percent:g}%, origin bytes, flock-cache / nginx", origin_ratio, at_most=1)
    figure(f"{percent:g}%, bill, flock-cache / hashed nginx", bill_ratio, at_most=1)
    # nginx stores first and trims later, so it can use more disk than it was given.
    if hashed.held > 1.05 * capacity and not QUICK:
        ours, _ = flock_cache(trace, int(hashed.held))
        show(f"{percent:g}%, flock-cache with the disk that hashed nginx used", ours)
        figure(f"{percent:g}%, its bill / hashed nginx's", ours.bill / hashed.bill, at_most=1)


def main():
    if not NGINX:
        print("skipped: it needs nginx.")
        return
    percents = [float(word) for word in sys.argv[1:] if word != "--quick"]
    with tempfile.TemporaryDirectory() as name:
        trace = read_trace(Path(name, "www"))
        figure("MB in all items", sum(trace.sizes.values()) / 1e6)
        figure("MB asked for", sum(trace.sizes[path] for _, path in trace.requests) / 1e6)
        for percent in percents or ((5,) if QUICK else (1, 5, 20)):
            compare(trace, percent)


if __name__ == "__main__":
    main()
