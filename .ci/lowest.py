"""The two steps of `make test-lowest`, which checks the lower bounds in pyproject.toml.

`pins` prints each bound as an exact version, for pip. `check` then uses that installation as a user
would: it runs `city` on Ray, and fetches a file twice through a live site.
"""

import json
import re
import socket
import ssl
import subprocess
import sys
import tempfile
import tomllib
import urllib.request
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
EDGEFLOCK = str(Path(sys.executable).with_name("edgeflock"))


def pins() -> None:
    for requirement in tomllib.loads((TOP / "pyproject.toml").read_text())["project"][
        "dependencies"
    ]:
        bound = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
        if not bound:
            sys.exit(f"pyproject.toml: {requirement!r} has no lower bound. Write NAME>=VERSION.")
        print(f"{bound[1]}=={bound[2]}")


def check() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for command in ("--help", "run --help", "policies", "check city"):
            subprocess.run([EDGEFLOCK, *command.split()], stdout=subprocess.DEVNULL, check=True)
        run_city(Path(folder))
        serve_a_file(Path(folder))
    print("The lowest allowed versions ran city and a live site.")


def run_city(folder: Path) -> None:
    subprocess.run([EDGEFLOCK, "run", "city", "--out", folder / "city"], check=True)
    summary = json.loads((folder / "city" / "summary.json").read_text())
    assert summary["engine"]["name"] == "ray"
    assert "<svg" in (folder / "city" / "report.html").read_text()


def serve_a_file(folder: Path) -> None:
    (origin := folder / "www").mkdir()
    (origin / "file").write_bytes(body := bytes(range(256)) * 100)
    command = [EDGEFLOCK, "serve", "--origin", origin, "--public", "--sites", "1"]
    command += ["--state", folder / "state", "--port", free_port(), "--admin-port", free_port()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
        try:
            url = next(word for line in service.stdout for word in line.split() if "://" in word)
            trust = ssl.create_default_context(cafile=folder / "state" / "operator" / "ca.pem")
            client = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
            )
            for is_hit in (False, True):
                with client.open(f"{url}/file", timeout=300) as response:
                    print("Cache-Status:", status := response.headers["Cache-Status"])
                    assert (response.read(), "; hit" in status) == (body, is_hit)
        finally:
            service.terminate()
    assert service.returncode == 0


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


if __name__ == "__main__":
    {"pins": pins, "check": check}[sys.argv[1]]()
