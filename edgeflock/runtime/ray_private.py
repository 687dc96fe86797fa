"""All that edgeflock uses of Ray beyond its published interface, and how it does without.

Any release of Ray may move these parts. If one is missing, none is used, and `AVAILABLE` is false:

    With them                                   Without
    workers are forked from one process         each starts an interpreter, which is slower
    Ray's unused services are left out          they run
    Ray's switches are set for each `ray.init`  they are set once, by importing Ray here first
    each `ray.init` reads the token anew        a process keeps the first token that it reads

The switches are two variables that Ray reads only when it is imported. One lets it listen on other
addresses than loopback. The other has it upload the working folder under `uv run`.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from edgeflock.runtime import fork_server, worker_launcher
from edgeflock.runtime.process_state import environment, preserved

NETWORK_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
_UPLOAD_SWITCH = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
# The autoscaler, the log forwarder and the dashboard: a second or so of processor time each.
_UNUSED_SERVICES = ("start_monitor", "start_log_monitor", "start_api_server")
_CONSTANTS = ("ENABLE_RAY_CLUSTER", _UPLOAD_SWITCH, "SETUP_WORKER_FILENAME")
_EVERY_WORKER_IMPORTS = ("ray._private.workers.default_worker", "ray.dag.compiled_dag_node")


def _is_on(switch: str, default: bool) -> bool:
    return os.environ.get(switch, str(default)).lower() in ("1", "true")


_imported_before = "ray" in sys.modules
_usually_networked = _is_on(NETWORK_SWITCH, sys.platform not in ("darwin", "win32"))
with preserved(), environment({NETWORK_SWITCH: "0", _UPLOAD_SWITCH: "0"}):
    import ray  # noqa: F401

try:
    from ray._private import ray_constants
    from ray._private.node import Node
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AVAILABLE = (
        all(hasattr(ray_constants, name) for name in _CONSTANTS)
        and all(hasattr(Node, service) for service in _UNUSED_SERVICES)
        and hasattr(AuthenticationTokenLoader.instance(), "reset_cache")
    )
except (ImportError, AttributeError):
    AVAILABLE = False

if AVAILABLE and not _imported_before:
    # A Ray that the caller starts later finds the switches as its own import would have left them.
    ray_constants.ENABLE_RAY_CLUSTER = _usually_networked
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = _is_on(_UPLOAD_SWITCH, True)

CAN_KEEP_TO_LOOPBACK = AVAILABLE or not _imported_before or not _usually_networked


@contextmanager
def switches(loopback: bool) -> Iterator[None]:
    """For `ray.init`: no upload, and with `loopback` no other address."""
    with ExitStack() as stack:
        stack.enter_context(environment({NETWORK_SWITCH: "0" if loopback else "1"}))
        if AVAILABLE:
            stack.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", not loopback))
            stack.enter_context(_replaced(ray_constants, _UPLOAD_SWITCH, False))
        yield


def forget_token() -> None:
    """Has the next `ray.init` read the token from the environment again."""
    if AVAILABLE:
        AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def quick_start(private_folder: Path, cluster_life: ExitStack) -> Iterator[None]:
    """Has a cluster that is started meanwhile fork its workers, and leave out unused services."""
    if not AVAILABLE:
        yield
        return
    with ExitStack() as stack:
        for service in _UNUSED_SERVICES:
            stack.enter_context(_replaced(Node, service, lambda *_, **__: None))
        workers = Path(ray_constants.__file__).with_name("workers")
        rays_launcher = workers / ray_constants.SETUP_WORKER_FILENAME
        if sys.platform == "linux" and rays_launcher.is_file():
            address = private_folder / "fork-server"
            cluster_life.enter_context(fork_server.start(address, _EVERY_WORKER_IMPORTS))
            variables = {
                worker_launcher.SOCKET_VARIABLE: str(address),
                worker_launcher.FALLBACK_VARIABLE: str(rays_launcher),
            }
            stack.enter_context(environment(variables))
            ours = worker_launcher.__file__
            stack.enter_context(_replaced(ray_constants, "SETUP_WORKER_FILENAME", ours))
        yield


def node_sockets(head_port: int) -> dict[str, psutil.Process]:
    """The sockets of this machine's nodes whose head has this port, and the process behind each.

    They are read off the nodes' command lines. If Ray words those anew, none is found.
    """
    found = {}
    for process in psutil.process_iter(["name", "cmdline"]):
        if process.info["name"] == "raylet":
            flags = dict(word.partition("=")[::2] for word in process.info["cmdline"] or ())
            path = flags.get("--raylet_socket_name")
            if path and flags.get("--gcs-address", "").endswith(f":{head_port}"):
                found[path] = process
    return found


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)
