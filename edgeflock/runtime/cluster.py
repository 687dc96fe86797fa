"""Starts a private Ray cluster on this machine, or joins one that is running.

A private cluster lives in one temporary folder that only this user can open. It is the home of
Ray's processes, so that nothing of theirs reaches the real one. Ray's own files go into a
subfolder, since Ray opens the folder that it uses to every user. The cluster listens on loopback
only, needs a token, and has its reports and cloud look-ups turned off. When it ends, so does every
process that it started; if the driver is killed, `orphan_cleanup` sees to that.
"""

import logging
import os
import secrets
import site
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

import psutil

from edgeflock.model.errors import InputError, RunError
from edgeflock.runtime import orphan_cleanup, ray_private
from edgeflock.runtime.address import host_and_port
from edgeflock.runtime.process_state import environment, preserved

# isort: split
# `ray_private` must be the first to import Ray.
import ray
from ray.exceptions import AuthenticationError

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TOKEN = secrets.token_hex(32)
_OBJECT_STORE_BYTES = 256 << 20
_CONNECT_SECONDS = 5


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
    if not ray_private.CAN_KEEP_TO_LOOPBACK:
        raise InputError(
            f"Ray {ray.__version__} was imported before edgeflock could keep it to loopback. "
            f"Set {ray_private.NETWORK_SWITCH}=0 in the environment, or use --engine inline."
        )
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
            with (
                environment(_private_home(home) | ONE_THREAD),
                ray_private.quick_start(Path(home), stack),
            ):
                _start(cpus)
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
    _check_node_is_ours(address, port)
    try:
        _join(address, loopback=host in ("localhost", "127.0.0.1", "[::1]"))
        yield
    finally:
        _disconnect()


def _check_node_is_ours(address: str, port: int) -> None:
    """A driver talks to its machine's node by a socket. If it cannot open that, Ray aborts."""
    nodes = ray_private.node_sockets(port)
    if any(os.access(path, os.W_OK) for path in nodes):
        return
    for node in nodes.values():
        with suppress(psutil.Error):
            if node.uids().effective != os.geteuid():
                user = node.username()
                raise InputError(
                    f"--address {address}: this machine's node runs as the user {user}, and its "
                    f"sockets are closed to others. Run this as {user}, for example with "
                    f"`sudo -u {user} --preserve-env=RAY_AUTH_TOKEN,RAY_AUTH_TOKEN_PATH`."
                )


def _start(cpus: int | None) -> None:
    try:
        _init(
            loopback=True,
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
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
    ray_private.forget_token()
    # A hook could give the workers another environment than the one that is installed.
    with ray_private.switches(loopback), environment({"RAY_RUNTIME_ENV_HOOK": None}), preserved():
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def _private_home(home: str) -> dict[str, str]:
    """Moves the home folder, but not the packages and compiled kernels in the real one."""
    cache = os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    kept = {"PYTHONUSERBASE": site.getuserbase(), "XDG_CACHE_HOME": cache}
    # Ray makes its own folder, `ray`, inside RAY_TMPDIR.
    return {"HOME": home, "RAY_TMPDIR": home, **kept}


def _disconnect() -> None:
    with preserved():
        ray.shutdown()
    # The caller may go on to start a Ray of its own, with another token.
    ray_private.forget_token()


def _shut_down(started: set[psutil.Process]) -> None:
    """Ray's own shutdown returns while workers and agents are still running."""
    processes = orphan_cleanup.family(started)
    try:
        _disconnect()
    finally:
        orphan_cleanup.end(processes)
