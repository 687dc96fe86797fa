"""The program that a local cluster runs for each new worker: it asks the fork server for one.

It stays until that worker has ended. It must start quickly, so it imports next to nothing.
"""

import json
import os
import socket
import sys

SOCKET_VARIABLE = "EDGEFLOCK_FORK_SERVER"
FALLBACK_VARIABLE = "EDGEFLOCK_RAY_LAUNCHER"


def _run_forked(arguments: list[str]) -> bool:
    """Whether the fork server ran the worker."""
    request = {"arguments": arguments, "environment": dict(os.environ)}
    with socket.socket(socket.AF_UNIX) as server:
        try:
            server.connect(os.environ[SOCKET_VARIABLE])
            socket.send_fds(server, [b"."], [1, 2])
            server.sendall(json.dumps(request).encode() + b"\n")
            started = bool(server.recv(1))
        except OSError:
            return False
        server.recv(1)
    return started


if __name__ == "__main__":
    given = sys.argv[1:]
    # A runtime environment or an interpreter flag needs an interpreter of its own.
    plain = given[0].endswith(".py") and not any("runtime-env-context" in word for word in given)
    for_the_worker = [word for word in given if word != "--language=PYTHON"]
    if not (plain and _run_forked(for_the_worker)):
        os.execv(sys.executable, [sys.executable, os.environ[FALLBACK_VARIABLE], *given])
