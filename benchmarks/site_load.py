"""What the benchmarks of misses share: site processes, an origin, and a cheap client."""

import asyncio
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil

from edgeflock.crypto.operator import Operator

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.live import metrics_in, toml
from support.serving import NGINX as NGINX
from support.serving import free_ports, nginx
from support.waiting import wait_until

BODY = bytes(range(256)) * 16


@contextmanager
def origin(folder):
    """nginx, which gives the same 4 KB for every path, to be kept for a day. Gives its URL."""
    (www := folder / "www").mkdir()
    (www / "body").write_bytes(BODY)
    server = "access_log off; expires 1d; location / { try_files /body =404; }"
    with nginx(folder / "origin", www, server=server) as port:
        yield f"http://127.0.0.1:{port}"


class Site:
    """One process of `edgeflock site`."""

    def __init__(self, process, port, state):
        self.process, self.port, self.state = psutil.Process(process.pid), port, state

    def metrics(self):
        with build_opener(ProxyHandler({})).open(
            f"http://127.0.0.1:{self.port + 2}/metrics"
        ) as got:
            return metrics_in(got.read().decode())


@contextmanager
def sites(folder, count, **keys):
    """Public sites without TLS for users, once each has planned a slot with all the others."""
    operator, first, started = Operator.create(folder / "operator"), free_ports(3 * count), []
    ports = range(first, first + 3 * count, 3)
    with ExitStack() as stack, (folder / "sites.log").open("w") as log:
        for number, port in enumerate(ports):
            operator.identity(f"s{number}", ["127.0.0.1"], 365).write(folder / f"s{number}.site")
            names = "listen", "peer_listen", "metrics_listen"
            given = {name: f"127.0.0.1:{port + n}" for n, name in enumerate(names)}
            given |= {"identity": f"s{number}.site", "public": True, "tls": False}
            given |= {"state": "state", "peers": [f"127.0.0.1:{each + 1}" for each in ports]}
            (file := folder / f"s{number}.toml").write_text(toml(given | keys))
            command = [sys.executable, "-m", "edgeflock", "site", file]
            process = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)
            )
            stack.callback(process.terminate)
            started.append((process, Site(process, port, folder / "state" / f"site-s{number}")))
        if not all(process.stdout.readline() for process, _ in started):
            raise SystemExit(f"a site did not start:\n{(folder / 'sites.log').read_text()}")
        planned = 'slots_total{outcome="planned"}'
        wait_until(lambda: time.sleep(0.5) or all(s.metrics()[planned] for _, s in started), 900)
        yield [site for _, site in started]


def processor_seconds(processes):
    """User and system time, with that of their children."""
    family = [each for process in processes for each in (process, *process.children())]
    return sum(sum(each.cpu_times()[:2]) for each in family)


class Connection(asyncio.Protocol):
    """Asks for one path at a time, and checks the body."""

    @classmethod
    async def to(cls, port):
        return (await asyncio.get_running_loop().create_connection(cls, "127.0.0.1", port))[1]

    def connection_made(self, transport):
        self.transport, self.reply = transport, None

    def get(self, path):
        """Gives the reply's headers."""
        self.reply, self.received = asyncio.get_running_loop().create_future(), b""
        self.transport.write(
            b"GET %b HTTP/1.1\r\nHost: site\r\nUser-Agent: benchmark\r\nAccept: */*\r\n\r\n" % path
        )
        return self.reply

    def data_received(self, data):
        self.received += data
        head, _, body = self.received.partition(b"\r\n\r\n")
        if body == BODY:
            self.reply.set_result(head)
        elif len(body) >= len(BODY) or not b"HTTP/1.1 200".startswith(head[:12]):
            self.reply.set_exception(SystemExit(f"a wrong reply: {head!r}"))

    def connection_lost(self, error):
        if self.reply and not self.reply.done():
            self.reply.set_exception(SystemExit("a connection was closed"))


def source_of(head):
    if b"detail=peer" in head:
        return "peer"
    return "local" if b"; hit\r\nAge" in head or b"X-Cache: HIT" in head else "origin"


async def ask(ports, paths, connections=8):
    """Shares the paths among that many connections to each port. Counts where replies came from."""
    paths, sources = iter(paths), Counter()

    async def user(port):
        connection = await Connection.to(port)
        for path in paths:
            head = await connection.get(path)
            sources[source_of(head)] += 1
        connection.transport.close()

    await asyncio.gather(*(user(port) for port in ports for _ in range(connections)))
    return sources
