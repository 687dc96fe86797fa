"""Positions on the Earth, as points in space that a k-d tree can search."""

import numpy as np

from edgeflock.model.arrays import Floats, floats

EARTH_METRES = 6_371_009.0


def points(position: Floats) -> Floats:
    """Metres from the Earth's centre, for rows of latitude and longitude."""
    latitude, longitude = np.radians(position).T
    across = np.cos(latitude)
    axes = across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)
    return floats(EARTH_METRES * np.column_stack(axes))


def chord(metres: Floats) -> Floats:
    """The straight distance between points that are `metres` apart over the surface."""
    return 2 * EARTH_METRES * np.sin(np.minimum(metres / (2 * EARTH_METRES), np.pi / 2))


def moved(position: Floats, east: Floats, north: Floats) -> Floats:
    """Where a straight walk of so many metres east and north leads from each position."""
    latitude, longitude = np.radians(position).T
    angle, bearing = np.hypot(east, north) / EARTH_METRES, np.arctan2(east, north)
    height = np.sin(latitude) * np.cos(angle) + np.cos(latitude) * np.sin(angle) * np.cos(bearing)
    turn = np.arctan2(
        np.sin(bearing) * np.sin(angle) * np.cos(latitude),
        np.cos(angle) - np.sin(latitude) * height,
    )
    return floats(np.degrees((np.arcsin(np.clip(height, -1, 1)), longitude + turn)).T)


def scattered(area: list[float], random: np.random.Generator, count: int) -> Floats:
    """Uniform positions in a width and height of metres, from latitude and longitude 0."""
    return np.degrees(random.random((count, 2)) * area[::-1] / EARTH_METRES)
