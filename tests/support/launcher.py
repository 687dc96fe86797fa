"""Starts `edgeflock site` many times at little cost, by forking one process that has loaded it.

Each line of stdin describes a site in JSON, and is answered with its process id. A site may be put
in another process's network namespace, given a wrong clock, or turned into the next build.
"""

import ctypes
import json
import os
import signal
import sys
import time
from pathlib import Path

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import msgpack
import numpy as np

from edgeflock.cli import main
from edgeflock.model.network import Catalogue
from edgeflock.model.paths import each_alone
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.world import World
from edgeflock.protocol import message
from edgeflock.runtime import build
from edgeflock.runtime.plan import Plan
from edgeflock.serve import process  # noqa: F401
from edgeflock.serve.fleet import links, wire
from edgeflock.serve.planner import full_mesh
from edgeflock.serve.request_policy import exercised_policy
from edgeflock.study.registry import policy_from

NEW_NETWORK = 0x40000000
DIE_WITH_PARENT = 1


def load_kernels(policy):
    items = Catalogue(("",), np.ones(1), np.full(1, 2.0), np.zeros(1), np.zeros(1), in_bytes=True)
    world = World.of(full_mesh({"a": 1e6, "b": 1e6}), each_alone(2), items, Objective())
    exercised_policy(Plan(world, {policy: policy_from(policy)}), 0)


def become_the_next_build():
    """It has a new kind of frame, and a new field in every frame and every policy's message."""

    class Novelty(wire.Frame, kind="novelty"):
        news: str = "from the next build"

    def encode(frame):
        body = msgpack.packb([wire.VERSION, frame.kind, vars(frame) | {"added": [1, 2]}])
        return len(body).to_bytes(wire.LENGTH_BYTES) + body

    def start(fleet, *given):
        begin(fleet, *given)
        fleet.greetings.append(lambda: [Novelty()])

    begin, packed = links.Fleet.__init__, message._packed
    wire.encode, links.Fleet.__init__ = encode, start
    message._packed = lambda sent: packed(sent) | {"added": 1}
    build.build_id = lambda: "next"


def run_site(file, network_of, clock, next_build):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    libc.prctl(DIE_WITH_PARENT, signal.SIGKILL)
    with Path(f"/proc/{network_of}/ns/net").open() as namespace:
        assert libc.setns(namespace.fileno(), NEW_NETWORK) == 0
    for number, suffix in (1, ".out"), (2, ".err"):
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        os.dup2(os.open(Path(file).with_suffix(suffix), flags), number)
    if clock:
        real = time.time
        time.time = lambda: real() + clock
    if next_build:
        become_the_next_build()
    sys.argv[1:] = ["site", file]
    main()


libc = ctypes.CDLL(None)
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
load_kernels(sys.argv[1])
for line in sys.stdin:
    if pid := os.fork():
        print(pid, flush=True)
    else:
        run_site(**json.loads(line))
        break
