"""Starts a local cluster's workers by forking one process that has imported what they need.

Importing Ray and numba, and readying the compiler, is most of what a small run's actor would
otherwise do. Forked workers also share that memory. Each is still a process of its own.

`ray_private.quick_start` has Ray run `worker_launcher` in place of its own launcher. That small
program passes its arguments, environment and output over a socket to the server here, which forks.
The child takes them on, and runs the worker's script that the arguments name. If the server does
not answer, the launcher hands over to Ray's own.
"""

import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

# No module here may start a thread when it is imported: a fork would not copy it.
_ALWAYS = "edgeflock.runtime.actor"
_IF_THE_DRIVER_HAS = ("edgeflock.agents.", "edgeflock.coordinator.")
_MAIN = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import serve; serve(int(sys.argv[2]), sys.argv[3:])"
)


def start(address: Path, rays_modules: Iterable[str]) -> subprocess.Popen[bytes]:
    """Starts the server at a socket in a private folder. It ends when its input is closed."""
    policies = [name for name in sys.modules if name.startswith(_IF_THE_DRIVER_HAS)]
    modules = [*rays_modules, _ALWAYS, *policies]
    path = json.dumps([str(entry) for entry in sys.path])
    # Listening begins here, so that requests queue while the server is still importing.
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(address))
        listener.listen(socket.SOMAXCONN)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _MAIN, path, str(listener.fileno()), *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )


def serve(descriptor: int, modules: list[str]) -> None:
    _preload(modules)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    listener = socket.socket(fileno=descriptor)
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        with listener.accept()[0] as launcher:
            if os.fork() == 0:
                listener.close()
                _become_worker(launcher)


def _preload(modules: list[str]) -> None:
    gc.disable()
    for module in modules:
        with suppress(ImportError):
            import_module(module)
    from edgeflock.model.kernel import load_cached_kernels

    load_cached_kernels()
    # A collection in a worker would otherwise write to every shared page.
    gc.freeze()
    gc.enable()


def _become_worker(launcher: socket.socket) -> NoReturn:
    """Takes on the launcher's arguments, environment and output, and runs Ray's worker."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        # Ray ends a worker's whole process group.
        os.setpgid(0, 0)
        outputs = socket.recv_fds(launcher, 1, 2)[1]
        for number, descriptor in enumerate([os.open(os.devnull, os.O_RDONLY), *outputs]):
            os.dup2(descriptor, number)
            os.close(descriptor)
        with launcher.makefile("rb") as lines:
            request = json.loads(lines.readline())
        os.environ.clear()
        os.environ.update(request["environment"])
        sys.argv = request["arguments"]
        if random := sys.modules.get("numpy.random"):
            random.seed()
        launcher.sendall(b".")
        runpy.run_path(sys.argv[0], run_name="__main__")
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)
