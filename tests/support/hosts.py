"""Three hosts as network namespaces on a bridge, inside one namespace that has no route out."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from support.places import TOP
from support.waiting import wait_until

HOSTS = {"head": "10.77.0.1", "north": "10.77.0.2", "south": "10.77.0.3"}
ADDRESS = f"{HOSTS['head']}:6379"
# Killing the `unshare` process ends everything inside it, as a power cut would.
_OWN_PROCESSES = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def why_not():
    if not all(shutil.which(tool, path=_PATH) for tool in ("ip", "unshare", "nsenter")):
        return "ip, unshare or nsenter is not installed"
    tried = subprocess.run([*_OWN_PROCESSES, "--net", "true"], capture_output=True)
    return "this user may not make namespaces" if tried.returncode else None


class Hosts:
    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="ef-", dir="/tmp"))
        self.disk = self.folder / "disk"
        """The workers each see an empty folder here."""
        self.disk.mkdir()
        self.environment = os.environ | {
            "PATH": _PATH,
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "HOME": str(self.disk),
            # By default Ray takes a minute to find a machine dead. This takes about 20 s.
            "RAY_health_check_period_ms": "1000",
            "RAY_health_check_timeout_ms": "3000",
        }
        self.nodes = {}
        self._outer = subprocess.Popen([*_OWN_PROCESSES, "--net", "sleep", "1800"])
        outer = psutil.Process(self._outer.pid)
        (inside,) = wait_until(lambda: [p for p in outer.children() if p.name() == "sleep"])
        self._enter = ["nsenter", "--target", str(inside.pid), "--net", "--mount", "--pid"]
        self._enter += [f"--wd={self.folder}"]

    def start(self):
        self.shell("mkdir -p /run/netns; mount -t tmpfs tmpfs /run/netns")
        self.shell("ip link add br0 type bridge; ip link set br0 up")
        for name, ip in HOSTS.items():
            self.shell(
                f"ip netns add {name}; ip link add {name} type veth peer name eth0 netns {name};"
                f"ip link set {name} master br0 up; ip -n {name} address add {ip}/24 dev eth0;"
                f"ip -n {name} link set eth0 up; ip -n {name} link set lo up"
            )
        self._start("head", "head")
        wait_until(lambda: "Ray runtime started" in self.log("head"))
        for name in ("north", "south"):
            self._start(name, "worker", "--head", ADDRESS)
        wait_until(lambda: all("Ray runtime started" in self.log(name) for name in HOSTS))

    def shell(self, script):
        subprocess.run([*self._enter, "sh", "-ec", script], env=self.environment, check=True)

    def edgeflock(self, *arguments, **environment):
        """Starts the command on the head."""
        command = [*self._on("head"), sys.executable, "-m", "edgeflock", *map(str, arguments)]
        given = {k: v for k, v in (self.environment | environment).items() if v is not None}
        return subprocess.Popen(
            command, env=given, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    def curl(self, *arguments):
        """From the head. Gives the response's headers and body."""
        command = [*self._on("head"), "curl", "-fsS", "--noproxy", "*", "--include", *arguments]
        return subprocess.run(command, env=self.environment, capture_output=True, check=True).stdout

    def end(self, process):
        """Sends SIGTERM to what `edgeflock` started, as nsenter would not pass it on."""
        for child in psutil.Process(process.pid).children():
            child.terminate()

    def power_off(self, name):
        self.shell(f"ip link set {name} down")
        (unshare,) = psutil.Process(self.nodes[name].pid).children()
        unshare.kill()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def stop(self):
        self._outer.kill()
        for process in (self._outer, *self.nodes.values()):
            process.wait(30)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _on(self, name):
        return [*self._enter, "ip", "netns", "exec", name]

    def _start(self, name, role, *options):
        node = [TOP / "deploy" / "edgeflock-node", role, "--ip", HOSTS[name], "--name", name]
        node += ["--cpus", "1", *options]
        own = {"PYTHONUNBUFFERED": "1", "EDGEFLOCK_STATE": str(self.folder / name)}
        if role == "worker":
            hide = 'mount -t tmpfs tmpfs "$0" && exec "$@"'
            node = [*_OWN_PROCESSES, "sh", "-c", hide, self.disk, *node]
        with (self.folder / f"{name}.log").open("w") as log:
            self.nodes[name] = subprocess.Popen(
                [*self._on(name), *node],
                env=self.environment | own,
                stdout=log,
                stderr=log,
            )
