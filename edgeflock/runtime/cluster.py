"""Starts a private Ray cluster on this machine, or joins one that is running."""

import logging
import os
import secrets
import site
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any
from unittest.mock import patch

import psutil

from edgeflock.model.errors import InputError, RunError
from edgeflock.runtime import fork_server, orphan_cleanup, worker_launcher
from edgeflock.runtime.address import host_and_port
from edgeflock.runtime.process_state import environment, preserved

with preserved():
    import ray
    from ray._private import ray_constants
    from ray._private.node import Node
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]
    from ray.exceptions import AuthenticationError

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TOKEN = secrets.token_hex(32)
_OBJECT_STORE_BYTES = 256 << 20
_CONNECT_SECONDS = 5
_USUALLY_A_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER
# The autoscaler, the log forwarder and the dashboard: a second or so of processor time each.
_UNUSED_SERVICES = ("start_monitor", "start_log_monitor", "start_api_server")


@contextmanager
def cluster(address: str | None = None) -> Iterator[bool]:
    """The cluster at `address`; without one, the caller's own Ray session or else a local one.

    Yields whether it is a deployed cluster: one named by address, or of several machines.
    """
    if ray.is_initialized():
        if address and address != ray.get_runtime_context().gcs_address:
            raise InputError(f"Ray is already connected, and not to {address}. Give no address.")
        yield bool(address) or len(ray.nodes()) > 1
    else:
        with connect(address) if address else local_cluster():
            yield bool(address)


@contextmanager
def local_cluster(cpus: int | None = None) -> Iterator[None]:
    """A cluster that listens on loopback only, calls nothing outside, and leaves nothing behind."""
    # Ray's socket paths, which lie in this folder, are limited to about 100 bytes.
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) < 24 else "/tmp"
    earlier = set(psutil.Process().children())
    settings = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN", _TOKEN),
        # Ray lowers its workers' priority, and on a busy machine they would starve.
        "RAY_worker_niceness": "0",
        # A run makes thousands of small calls, and no dashboard is there to show their events.
        "RAY_task_events_report_interval_ms": "0",
        "RAY_enable_metrics_collection": "0",
        # Ray starts as many workers at once as there are cores, but a fork takes no time.
        "RAY_worker_maximum_startup_concurrency": "16",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    }
    with (
        tempfile.TemporaryDirectory(prefix="ef-", dir=parent, ignore_cleanup_errors=True) as home,
        environment(settings),
        ExitStack() as stack,
    ):
        # Unless its home has this file, Ray's head asks cloud metadata addresses where it is.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        started = None
        try:
            with environment(_private_home(home) | ONE_THREAD), _quick_start(home, stack):
                _start(home, cpus)
            started = set(psutil.Process().children()) - earlier
            command = [
                sys.executable,
                "-P",
                orphan_cleanup.__file__,
                home,
                *(str(p.pid) for p in started),
            ]
            quiet = {"stdout": DEVNULL, "stderr": DEVNULL}
            watching = psutil.Popen(command, stdin=PIPE, start_new_session=True, **quiet)
            started.add(watching)
            yield
        finally:
            _shut_down(set(psutil.Process().children()) - earlier if started is None else started)


@contextmanager
def connect(address: str) -> Iterator[None]:
    """Joins the cluster whose head is at `address`, from one of its machines."""
    host, port = host_and_port(address)
    try:
        socket.create_connection((host.strip("[]"), port), _CONNECT_SECONDS).close()
    except OSError as error:
        raise InputError(
            f"--address {address}: nothing answers there ({error.strerror or error}). "
            "Start the head with `deploy/edgeflock-node head`, or correct the address."
        ) from None
    try:
        _join(address, loopback=host in ("localhost", "127.0.0.1", "[::1]"))
        yield
    finally:
        _disconnect()


@contextmanager
def _quick_start(home: str, cluster_life: ExitStack) -> Iterator[None]:
    """Has a cluster that is started meanwhile fork its workers, and leave out unused services.

    Ray has no public setting for either. One that lacks these names starts in its usual way.
    """
    with ExitStack() as stack:
        for service in _UNUSED_SERVICES:
            if hasattr(Node, service):
                stack.enter_context(patch.object(Node, service, lambda *_, **__: None))
        launcher = getattr(ray_constants, "SETUP_WORKER_FILENAME", "")
        usual = Path(ray_constants.__file__).with_name("workers") / launcher
        if sys.platform == "linux" and usual.is_file():
            address = Path(home, "fork-server")
            cluster_life.enter_context(fork_server.start(address))
            variables = {
                worker_launcher.SOCKET_VARIABLE: str(address),
                worker_launcher.FALLBACK_VARIABLE: str(usual),
            }
            stack.enter_context(environment(variables))
            ours = worker_launcher.__file__
            stack.enter_context(patch.object(ray_constants, "SETUP_WORKER_FILENAME", ours))
        yield


def _start(home: str, cpus: int | None) -> None:
    try:
        _init(
            loopback=True,
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            # Ray opens this folder to every user, so it lies inside one that stays private.
            _temp_dir=str(Path(home, "ray")),
        )
    except Exception as error:
        raise RunError(
            f"Ray did not start: {error} Try again when the machine is less busy, or use "
            "--engine inline."
        ) from None


def _join(address: str, loopback: bool) -> None:
    try:
        _init(loopback, address=address)
    except AuthenticationError:
        raise InputError(
            f"--address {address}: the cluster's token is missing or wrong. Set RAY_AUTH_TOKEN, "
            "or RAY_AUTH_TOKEN_PATH, to the token that the head was started with."
        ) from None
    except (ConnectionError, RuntimeError) as error:
        why = " ".join(str(error).split())
        if "Version mismatch" in why:
            raise InputError(
                f"--address {address}: {why} Install the same versions on every machine."
            ) from None
        raise RunError(
            f"--address {address}: {why}. Check that this is the head's address, and that this "
            "machine has joined the cluster."
        ) from None


def _init(loopback: bool, **options: Any) -> None:
    # Ray reads this variable when it is imported, which the caller may have done already.
    ray_constants.ENABLE_RAY_CLUSTER = not loopback
    AuthenticationTokenLoader.instance().reset_cache()
    variable = {ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0" if loopback else "1"}
    with environment(variable), preserved():
        # Skipping the hook stops Ray from uploading the working folder under `uv run`.
        ray.init(logging_level=logging.ERROR, log_to_driver=False, _skip_env_hook=True, **options)


def _private_home(home: str) -> dict[str, str]:
    """Moves the home folder, but not the packages and compiled kernels in the real one."""
    cache = os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    return {"HOME": home, "PYTHONUSERBASE": site.getuserbase(), "XDG_CACHE_HOME": cache}


def _disconnect() -> None:
    with preserved():
        ray.shutdown()
    # The caller may go on to start a Ray of its own, with another token.
    AuthenticationTokenLoader.instance().reset_cache()
    ray_constants.ENABLE_RAY_CLUSTER = _USUALLY_A_CLUSTER


def _shut_down(started: set[psutil.Process]) -> None:
    """Ray's own shutdown returns while workers and agents are still running."""
    processes = orphan_cleanup.family(started)
    try:
        _disconnect()
    finally:
        orphan_cleanup.end(processes)
