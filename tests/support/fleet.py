"""Sites that stand alone, each a process with a network namespace and a state folder of its own.

The calling thread moves into a new namespace that has no route out. There it has a bridge to the
sites' hosts, the origin, and the users. The benchmarks use this too.
"""

import ctypes
import http.client
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil

from edgeflock.crypto.operator import Operator
from edgeflock.serve.admin import send_purge
from edgeflock.serve.fleet.addresses import Address
from support.live import metrics_in, toml
from support.proxies import noise, source_of, wallet_of
from support.waiting import wait_until

BRIDGE = "10.78.0.1"
_NEW_NETWORK = 0x40000000
_PIPED = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
_IP = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin")


def ip(commands, inside=None):
    enter = ["nsenter", "--net", "--target", str(inside)] if inside else []
    lines = commands.replace("; ", "\n")
    subprocess.run([*enter, _IP, "-batch", "-"], input=lines, text=True, check=True)


@contextmanager
def private_network():
    """For this thread, and for the threads and processes that it starts."""
    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open() as outside:
        assert libc.unshare(_NEW_NETWORK) == 0, os.strerror(ctypes.get_errno())
        try:
            ip("link set lo up; link add br0 address 02:00:00:00:00:01 type bridge")
            ip(f"link set br0 up; address add {BRIDGE}/24 dev br0")
            yield
        finally:
            assert libc.setns(outside.fileno(), _NEW_NETWORK) == 0


@cache
def _noise(size):
    return noise(size)


def body_of(path, version):
    """The path's last number is its size. Every stretch of it depends on the path and version."""
    size, start = int(path.partition("?")[0].rpartition("-")[2]), f"{version} {path}\n".encode()
    turn = random.Random(start).randrange(size)
    return (start + _noise(size)[turn:] + _noise(size)[:turn])[:size]


class Origin(ThreadingHTTPServer):
    """Has a body for every path. A path's folder is its tag. Large bodies take a while."""

    def __init__(self):
        super().__init__((BRIDGE, 8000), _Handler, bind_and_activate=False)
        self.request_queue_size = 256
        self.server_bind()
        self.server_activate()
        self.versions, self.sent, self.pause = Counter(), [], 0.02

    def server_bind(self):
        self.socket.bind(self.server_address)  # The usual one also looks its own name up.

    def handle_error(self, *_):
        """Sites are killed in mid-transfer."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        body = body_of(self.path, version := self.server.versions[self.path])
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=36000")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", f'"{version}"')
        self.send_header("Surrogate-Key", self.path.split("/")[1])
        self.end_headers()
        for at in range(0, len(body), 1 << 18):
            time.sleep(self.server.pause if at else 0)
            self.server.sent.append(self.wfile.write(body[at : at + (1 << 18)]))

    def log_message(self, *_):
        pass


class Hosts:
    """A host for each name, on which a site listens at the ports 8080, 7443 and 9100."""

    def __init__(self, folder, names, stack, policy):
        self.folder, self.names, self.pids = folder, list(names), {}
        self.address = {name: f"10.78.0.{10 + number}" for number, name in enumerate(names)}
        self.operator = Operator.create(folder / "operator")
        self.origin = stack.enter_context(Origin())
        threading.Thread(target=self.origin.serve_forever, args=[0.02]).start()
        stack.callback(self.origin.shutdown)
        self._admin, self.holders, self._cut = wallet_of(self.operator, "operator"), {}, set()
        self._stack = stack
        for name in names:
            # It keeps the namespace for as long as its input is open.
            command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
            holder = stack.enter_context(subprocess.Popen(command, **_PIPED))
            holder.stdout.readline()
            self.holders[name] = pid = holder.pid
            ip(f"link add to{pid} type veth peer name eth0 netns {pid}")
            ip(f"link set to{pid} master br0 up")
            ip(f"address add {self.address[name]}/24 dev eth0; link set eth0 up", pid)
            ip("link set lo up", pid)
            self.operator.identity(name, []).write(folder / name / "identity.site")
        self.keys = {"identity": "identity.site", "public": True, "tls": False, "policy": policy}
        self.keys |= {"listen": "0.0.0.0:8080", "peer_listen": "0.0.0.0:7443"}
        self.keys |= {"metrics_listen": "0.0.0.0:9100", "origin": f"http://{BRIDGE}:8000"}
        self.keys["peers"] = [f"{address}:7443" for address in self.address.values()]
        self.clocks = {}

    @cached_property
    def _launcher(self):
        script = Path(__file__).with_name("launcher.py")
        command = [sys.executable, "-P", script, self.keys["policy"]]
        launcher = self._stack.enter_context(subprocess.Popen(command, **_PIPED))
        self._stack.callback(launcher.kill)
        self._stack.callback(lambda: self.kill(*self.pids))
        return launcher

    def write(self, name):
        own = {"coordinator": True, "listen": None} if name == "coordinator" else {}
        (file := self.folder / name / "site.toml").write_text(toml(self.keys | own))
        return file

    def start(self, *names, next_build=False):
        """Returns when each of them serves."""
        for name in names:
            site = {"file": str(self.write(name)), "network_of": self.holders[name]}
            site |= {"clock": self.clocks.get(name, 0), "next_build": next_build}
            print(json.dumps(site), file=self._launcher.stdin, flush=True)
            self.pids[name] = int(self._launcher.stdout.readline())
        for name in names:
            wait_until(lambda name=name: self._announced(name))

    def kill(self, *names, how=signal.SIGKILL):
        for name in names:
            with suppress(ProcessLookupError):
                os.kill(pid := self.pids.pop(name), how)
            wait_until(lambda pid=pid: not psutil.pid_exists(pid))

    def signal(self, name, number):
        os.kill(self.pids[name], number)

    def part(self, name, *others):
        """Packets between them vanish, by going to a link address that no one has."""
        for other in others:
            for here, there in {(name, other), (other, name)} - self._cut:
                entry = f"{self.address[there]} lladdr 02:00:00:00:00:99 dev eth0 nud permanent"
                ip(f"neighbour replace {entry}", self.holders[here])
                self._cut.add((here, there))

    def heal(self):
        while self._cut:
            here, there = self._cut.pop()
            ip(f"neighbour delete {self.address[there]} dev eth0", self.holders[here])

    def connect(self, name, port=8080):
        return http.client.HTTPConnection(self.address[name], port, timeout=60)

    def get(self, name, path, port=8080):
        with closing(self.connect(name, port)) as connection:
            return fetch(connection, path)

    def metrics(self, name):
        return metrics_in(self.get(name, "/metrics", 9100)[2].decode())

    def peers_up(self, name):
        found = self.metrics(name)
        return {other for other in self.names if found.get(f'peer_up{{peer="{other}"}}')}

    def all_linked(self):
        return all(self.peers_up(name) == self.pids.keys() - {name} for name in self.pids)

    def purge(self, name, **what):
        site = Address(self.address[name], 7443)
        return send_purge(site, self._admin, self.operator.authority, len, what)

    def said(self, name):
        return (self.folder / name / "site.err").read_text()

    def _announced(self, name):
        pid = self.pids[name]
        assert psutil.pid_exists(pid), self.said(name)
        out = self.folder / name / "site.out"
        return out.exists() and f" pid {pid}\n" in out.read_text()


@contextmanager
def hosts(folder, names, policy="flock-cache", **keys):
    with private_network(), ExitStack() as stack:
        made = Hosts(folder, names, stack, policy)
        made.keys |= keys
        yield made


def fetch(connection, path, **headers):
    """The status, where it came from, and the body."""
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    return response.status, source_of(response.headers.get("Cache-Status", "")), response.read()


def version_in(path, body):
    """Fails unless the body is wholly one version of the path."""
    version = body.partition(b" ")[0]
    assert version.isdigit(), (path, body[:60])
    assert body == body_of(path, int(version)), (path, body[:60])
    return int(version)


class Load:
    """Users who ask the `healthy` sites for random paths, and check every body.

    A site may serve no version below its `floors`. A failure counts if the site was healthy all
    through the request.
    """

    most = 1_000_000
    """Users stop by themselves after this many bodies, or two hours."""

    def __init__(self, connect, healthy, paths, seed=0, users=3, pause=0.03):
        self.healthy = {name: object() for name in healthy}
        self.floors, self.seen, self.faults = Counter(), Counter(), []
        self.versions, self.cut_outdated = Counter(), 0
        """The origin's. It cannot finish a lost peer's body of a version that it no longer has."""
        self._connect, self._paths, self._pause = connect, paths, pause
        self._done = threading.Event()
        self._users = [
            threading.Thread(target=self._user, args=[random.Random(f"{seed} {number}")])
            for number in range(users)
        ]

    def __enter__(self):
        for user in self._users:
            user.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        for user in self._users:
            user.join()

    def lose(self, name):
        self.healthy.pop(name, None)

    def regain(self, name):
        self.healthy.setdefault(name, object())

    def wait_for(self, requests):
        enough = self.seen.total() + requests
        wait_until(lambda: self.seen.total() >= enough or self.faults)

    def ask(self, name, path):
        floor = self.floors[name, path]
        with closing(self._connect(name)) as connection:
            status, source, body = fetch(connection, path)
        if status != 200:
            raise http.client.HTTPException(f"status {status}: {body[:80]}")
        assert version_in(path, body) >= floor, f"{name} served a purged {path} from {source}"
        self.seen[source] += 1

    def _user(self, draw):
        end = time.monotonic() + 7200
        while not self._done.wait(self._pause) and time.monotonic() < end:
            if self.seen.total() >= self.most or not (sites := list(self.healthy.items())):
                continue
            (name, since), path = draw.choice(sites), draw.choice(self._paths)
            try:
                self.ask(name, path)
            except AssertionError as error:
                self.faults.append(("wrong", str(error)))
            except (OSError, http.client.HTTPException) as error:
                begun = getattr(error, "partial", b"").partition(b" ")[0]
                if begun.isdigit() and int(begun) < self.versions[path]:
                    self.cut_outdated += 1
                elif self.healthy.get(name) is since:
                    self.faults.append(("failed", f"{name} {path}: {error!r}"))
