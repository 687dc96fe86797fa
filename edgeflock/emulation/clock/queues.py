"""Two priority queues that live in arrays, so that kernels need allocate nothing.

A skew heap orders transfers: each is in one heap at a time, and carries its own `key` and children.
A tournament tree finds the least of a fixed set of times, any of which may change.
"""

import numpy as np
from numpy.typing import NDArray

from edgeflock.model.arrays import Floats
from edgeflock.model.kernel import inner_kernel

Records = NDArray[np.void]
NONE = -1
"""No record: an empty heap, or the end of a list."""


@inner_kernel
def heap_push(nodes: Records, root: int, node: int, key: float) -> int:
    """Adds `node` to the heap at `root`, and returns the new root."""
    nodes[node]["key"], nodes[node]["left"], nodes[node]["right"] = key, NONE, NONE
    return _merged(nodes, root, node)


@inner_kernel
def heap_pop(nodes: Records, root: int) -> int:
    """Takes `root`, which has the least key, out of its heap, and returns the new root."""
    return _merged(nodes, int(nodes[root]["left"]), int(nodes[root]["right"]))


@inner_kernel
def _merged(nodes: Records, first: int, second: int) -> int:
    """Merges two heaps down their right sides, and swaps the children on the way."""
    root = parent = NONE
    while True:
        if first == NONE or (second != NONE and nodes[second]["key"] < nodes[first]["key"]):
            first, second = second, first
        if parent == NONE:
            root = first
        else:
            nodes[parent]["left"] = first
        if second == NONE:
            return root
        parent, first = first, int(nodes[first]["right"])
        nodes[parent]["right"] = nodes[parent]["left"]


def tournament(entries: int) -> Floats:
    """A tree of infinite times. Its second half holds the entries, and `tree[1]` the least."""
    return np.full(2 << entries.bit_length(), np.inf)


@inner_kernel
def set_time(tree: Floats, entry: int, time: float) -> None:
    node = len(tree) // 2 + entry
    while node and tree[node] != time:
        tree[node] = time
        time = min(time, tree[node ^ 1]) if node > 1 else time
        node >>= 1


@inner_kernel
def earliest(tree: Floats) -> int:
    """The entry that has the least time."""
    node = 1
    while node < len(tree) // 2:
        node = 2 * node + int(tree[2 * node + 1] < tree[2 * node])
    return node - len(tree) // 2
