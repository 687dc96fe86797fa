"""Lays out the sites on the page, from their coordinates or else from their links.

Coordinates are projected flat around their mean latitude, and a site that has none goes beside its
linked neighbours. Without coordinates, sites are placed so that distances on the page follow the
hops between them. A small network is then refined by stress majorization, and a large one is
snapped to a grid so that no site hides another. Nothing is random: a network always gets the same
map.
"""

import math
from collections.abc import Sequence

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints, floats

SIDE = 1000
"""The length of the map's longer side."""
_MOST_FOR_STRESS = 250
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def layout(position: Sequence[Sequence[float] | None], source: Ints, target: Ints) -> Floats:
    """Rows of x and y from 0 to at most `SIDE`, with y growing southwards."""
    known = np.array([row is not None for row in position])
    places = np.zeros((len(position), 2))
    if known.any():
        places[known] = _projected(np.array([row for row in position if row is not None]))
    if len(np.unique(places[known], axis=0)) > 1:
        _beside_neighbours(places, known, source, target)
    elif len(places) > 1:
        places = _from_links(len(places), source, target)
    places -= places.min(axis=0)
    return places * (SIDE / (places.max() or 1))


def on_map(points: Floats, position: Sequence[Sequence[float] | None], places: Floats) -> Floats:
    """Where other latitudes and longitudes lie, given the sites' `position` and their `places`.

    The sites must have at least two distinct positions.
    """
    known = np.array([row is not None for row in position])
    sites = np.array([row for row in position if row is not None])
    flat = _projected(sites)
    scale = np.ptp(places[known], axis=0).max() / np.ptp(flat, axis=0).max()
    middle = np.abs(flat[:, 0] - flat[:, 0].max() / 2).argmin()
    north, east = np.moveaxis((points - sites[middle] + 180) % 360 - 180, -1, 0)
    away = np.stack((east * math.cos(math.radians(sites[:, 0].mean())), -north), axis=-1)
    return floats(places[known][middle] + scale * away)


def _projected(position: Floats) -> Floats:
    latitude, longitude = position.T
    # The map is cut at the widest stretch without a site, which need not be the date line.
    around = np.sort(longitude % 360)
    west = around[np.diff(around, prepend=around[-1] - 360).argmax()]
    east = (longitude % 360 - west) % 360
    return np.column_stack((east * math.cos(math.radians(latitude.mean())), -latitude))


def _beside_neighbours(places: Floats, known: Bools, source: Ints, target: Ints) -> None:
    """Puts sites without coordinates near those that they link to, or else in rows below."""
    near, far = np.concatenate((source, target)), np.concatenate((target, source))
    placed, extent = known.copy(), np.ptp(places[known], axis=0).max()
    while (reaching := placed[near] & ~placed[far]).any():
        sites, which, count = np.unique(far[reaching], return_inverse=True, return_counts=True)
        for axis, wave in enumerate((np.cos, np.sin)):
            middle = np.bincount(which, places[near[reaching], axis]) / count
            places[sites, axis] = middle + 0.07 * extent * wave(sites * _GOLDEN_ANGLE)
        placed[sites] = True
    rest = np.flatnonzero(~placed)
    across = max(12, math.ceil(2 * math.sqrt(len(rest))))
    row, column = np.divmod(np.arange(len(rest)), across)
    corner = places[placed, 0].min(), places[placed, 1].max()
    places[rest] = corner + np.column_stack((column, row + 1.5)) * extent / across


def _from_links(sites: int, source: Ints, target: Ints) -> Floats:
    """Places whose distances follow the hops between sites (pivot MDS, by Brandes and Pich)."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    small = sites <= _MOST_FOR_STRESS
    graph = coo_array((np.ones(len(source)), (source, target)), shape=(sites, sites)).tocsr()
    pivots = np.linspace(0, sites - 1, sites if small else 40).round().astype(int)
    hops = dijkstra(graph, directed=False, unweighted=True, indices=pivots)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    places = np.linalg.svd(centred, full_matrices=False).Vh[:2].T
    return _relaxed(places, hops) if small else _on_grid(places)


def _relaxed(places: Floats, hops: Floats) -> Floats:
    """Stress majorization, which also parts sites that have the same neighbours."""
    turn = np.arange(len(places)) * _GOLDEN_ANGLE
    spot = (places[:, 0] + 1j * places[:, 1] + 0.02 * np.exp(1j * turn)) * hops.max()
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(80):
        apart = spot[:, None] - spot
        wanted = spot + hops * apart / np.maximum(abs(apart), 1e-9)
        spot = 0.2 * spot + 0.8 * (weight * wanted).sum(axis=1) / weight.sum(axis=1)
    return np.column_stack((spot.real, spot.imag))


def _on_grid(places: Floats) -> Floats:
    """Keeps the order from left to right and top to bottom, and gives each site equal room."""
    rows = math.ceil(math.sqrt(len(places) / 1.4))
    column = places[:, 0].argsort(kind="stable").argsort() // rows
    row = np.lexsort((places[:, 1], column)).argsort() % rows
    return np.column_stack((column, row + column % 2 / 2))
