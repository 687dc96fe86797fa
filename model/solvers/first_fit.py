"""First fit: fills a site with items in a given order, passing over those that do not fit."""

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints


def first_fit(ranked: Ints, size: Floats, capacity: float) -> Ints:
    """Takes items in the order given, and skips each one that does not fit in what is left."""
    taken, room = [ranked[:0]], capacity + SLACK
    while len(ranked := ranked[size[ranked] <= room]):
        used = np.cumsum(size[ranked])
        fitting = int(np.searchsorted(used, room, side="right"))
        taken.append(ranked[:fitting])
        room -= used[fitting - 1]
        ranked = ranked[fitting:]
    return np.concatenate(taken)


def most_first(worth: Floats, size: Floats, capacity: float) -> Ints:
    """`first_fit` by falling `worth`, the earlier item first among equals."""
    return first_fit(np.argsort(-worth, kind="stable"), size, capacity)
