"""Real nginx, real curl, and `edgeflock serve` as a process. The benchmark uses them too."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import psutil

from edgeflock.crypto.operator import Operator
from edgeflock.crypto.wallets import accept, create_wallet
from support.waiting import wait_until

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def free_ports(count=1):
    """The first of `count` free ports in a row, below those that the system hands out."""
    for first in range(20_000 + os.getpid() % 1000 * 10, 32_000, count):
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise OSError("no free ports")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, root, listen="", server="", http="", port=None):
    """One worker, whose log is `folder`/access.log. Gives the port."""
    folder.mkdir()
    port = port or free_ports()
    temporary = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        f"""
        {f"user {getpass.getuser()};" if os.geteuid() == 0 else ""}
        daemon off; worker_processes 1; pid nginx.pid; events {{}}
        http {{
            {" ".join(f"{name}_temp_path {name};" for name in temporary)}
            access_log access.log; keepalive_requests 100000000; {http}
            server {{ listen 127.0.0.1:{port} {listen}; root {root}; {server} }}
        }}"""
    )
    with subprocess.Popen([NGINX, "-p", folder, "-e", "error.log", "-c", "nginx.conf"]) as process:
        try:
            wait_until(lambda: listening(port), 20)
            yield port
        finally:
            process.terminate()


def enrolled(operator, path, role="user"):
    accept(path, operator.enroll(create_wallet(path), role, 1))
    return path


class Service:
    """`edgeflock serve`, with an operator, a user and a state folder in `folder`."""

    def __init__(self, folder):
        self.folder = folder
        self.operator = Operator.create(folder / "operator")
        self.wallet = enrolled(self.operator, folder / "me.wallet")
        self.admin = enrolled(self.operator, folder / "admin.wallet", "operator")
        self.state = folder / "state"

    @contextmanager
    def running(self, origin, *flags, sites=3):
        # Each range has room for one more site.
        self.port = self.admin_port = free_ports(2 * (sites + 1))
        if "--public" in flags:
            self.admin_port += sites + 1
            flags = (*flags, "--admin-port", self.admin_port)
        self.scheme = "http" if "--no-tls" in flags else "https"
        given = ["--origin", origin, "--operator", self.operator.folder, "--state", self.state]
        given += ["--sites", sites, "--port", self.port, *flags]
        with (self.folder / "out").open("w") as out, (self.folder / "err").open("w") as err:
            command = [sys.executable, "-m", "edgeflock", "serve", *map(str, given)]
            self.process = subprocess.Popen(command, stdout=out, stderr=err)
        try:
            wait_until(lambda: len(self.pids()) >= sites or self.process.poll() is not None)
            assert self.process.poll() is None, self.said()
            yield self
        finally:
            self.stop()

    def stop(self):
        """Gives the exit status, and the processes that were left behind."""
        if self.process.poll() is not None:
            return self.process.returncode, []
        children = psutil.Process(self.process.pid).children(recursive=True)
        self.process.terminate()
        try:
            self.process.wait(60)
            return self.process.returncode, [c for c in children if _lives(c)]
        finally:
            for process in (self.process, *children):
                with suppress(psutil.Error):
                    process.kill()

    def pids(self):
        """By name, as last announced."""
        lines = [line.split() for line in (self.folder / "out").read_text().splitlines()]
        return {words[0]: int(words[-1]) for words in lines if words[-2:-1] == ["pid"]}

    def said(self):
        return (self.folder / "err").read_text()

    def url(self, site, path=""):
        return f"{self.scheme}://127.0.0.1:{self.port + site}{path}"

    def admin_url(self, site, path=""):
        return f"https://127.0.0.1:{self.admin_port + site}{path}"

    def curl(self, site, path, token, *flags):
        """The status, the Cache-Status header and the body."""
        command = ["curl", "-sS", "--noproxy", "*", "--max-time", "60", "--include", *flags]
        command += ["--cacert", self.operator.folder / "ca.pem", self.url(site, path)]
        command += ["-H", f"Authorization: Bearer {token}"]
        done = subprocess.run(command, capture_output=True, check=True)
        head, _, body = done.stdout.partition(b"\r\n\r\n")
        status, *lines = head.decode().split("\r\n")
        headers = dict(line.split(": ", 1) for line in lines)
        return int(status.split()[1]), headers.get("Cache-Status", ""), body


def _lives(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
