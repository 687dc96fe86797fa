"""Generated movement: random waypoint, and commuting between districts.

Users move in straight lines on a plane, in metres. The spots are their homes and a fine grid over
the homes and the sites, and a user is taken to be at the nearest spot. Where only covered users are
wanted, uncovered spots are left out, so nobody is ever out of reach.

Both models give a position for any user at any time, in any order, from a few numbers for each
user. A commuter's follows from the time of day. A wanderer's takes walking its legs, so the leg
that each user was last found on is kept, to go on from.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.kernel import kernel
from edgeflock.scenario.network.geometry import EARTH_METRES

HOUR, DAY = 3600, 86_400
# Commuters set out within an hour of these times of day.
_TO_WORK, _TO_HOME = 8 * HOUR, 17 * HOUR
# Each user steps through one table of random waypoints with a stride of its own. The length is a
# prime, so that any stride passes them all before it repeats.
_WAYPOINTS = 65_521
_METRES_A_DEGREE = np.radians(EARTH_METRES)


@dataclass(frozen=True, eq=False)
class Plane:
    """Positions as metres north and east of a `centre`, which is exact enough for a region."""

    centre: Floats

    @property
    def _scale(self) -> Floats:
        return floats(_METRES_A_DEGREE * np.array([1, np.cos(np.radians(self.centre[0]))]))

    def metres(self, position: Floats) -> Floats:
        return floats(((position - self.centre + 180) % 360 - 180) * self._scale)

    def positions(self, metres: Floats) -> Floats:
        return floats(self.centre + metres / self._scale)


@dataclass(frozen=True, eq=False)
class Ground:
    """Who moves, how fast and over which spots. The first spots are the users' homes."""

    users: Ints
    spots: Floats
    metres: Floats
    """The spots on the plane."""
    speed: float
    """In metres a second."""
    slot_seconds: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.metres)

    def nearest(self, metres: Floats) -> Ints:
        return ints(self._tree.query(metres)[1])


class Waypoint:
    """Each user walks to a spot of the grid drawn at random, pauses there, and draws the next."""

    def __init__(self, ground: Ground, pause: float, random: np.random.Generator) -> None:
        self.users, self.spots, self._ground, self._pause = (
            ground.users,
            ground.spots,
            ground,
            pause,
        )
        users = len(self.users)
        self._waypoints = ground.metres[random.integers(users, len(self.spots), _WAYPOINTS)]
        self._steps = random.integers(1, _WAYPOINTS, (users, 2))
        self._leg, self._set_out = np.zeros(users, np.int64), np.zeros(users)

    def spot(self, user: Ints, when: Floats) -> Ints:
        ground = self._ground
        metres = _walk(
            ints(self.users.searchsorted(user)),
            floats(when * ground.slot_seconds),
            (ground.metres, self._waypoints, self._steps),
            (self._leg, self._set_out),
            ground.speed,
            self._pause,
        )
        return ground.nearest(metres)


@kernel
def _walk(
    user: Ints,
    time: Floats,
    route: tuple[Floats, Floats, Ints],
    progress: tuple[Ints, Floats],
    speed: float,
    pause: float,
) -> Floats:
    """Each user's place at each time. `progress` has the leg that it is on, and when that began."""
    (homes, waypoints, steps), (leg, set_out) = route, progress
    found = np.empty((len(user), 2))
    for row, who in enumerate(user):
        if time[row] < set_out[who]:
            leg[who], set_out[who] = 0, 0.0
        first, stride = steps[who, 0], steps[who, 1]
        while True:
            end = waypoints[(first + (leg[who] + 1) * stride) % len(waypoints)]
            start = waypoints[(first + leg[who] * stride) % len(waypoints)]
            if leg[who] == 0:
                start = homes[who]
            seconds = np.hypot(end[0] - start[0], end[1] - start[1]) / speed
            if time[row] < set_out[who] + seconds + pause:
                break
            leg[who] += 1
            set_out[who] += seconds + pause
        walked = time[row] - set_out[who]
        share = walked / seconds if walked < seconds else 1.0
        for axis in range(2):
            found[row, axis] = start[axis] + share * (end[axis] - start[axis])
    return found


@dataclass(frozen=True, eq=False)
class Commute:
    """Each user goes to work in another district every morning, and home every evening.

    A run begins at midnight. One who is too slow for the way turns back in time to be home by then.
    """

    _ground: Ground
    _work: Ints
    """For each user, the spot: some other user's home."""
    _leaves: Floats
    _returns: Floats
    """Seconds into the day."""

    @classmethod
    def of(cls, ground: Ground, district: Ints, random: np.random.Generator) -> Self:
        """`district` has each user's. There must be two or more."""
        by_district = np.argsort(district, kind="stable")
        first, end = (district[by_district].searchsorted(district, at) for at in ("left", "right"))
        # Counting on from the end of a user's own district passes everyone else.
        other = (end + random.integers(len(district) - (end - first))) % len(district)
        early, late = random.uniform(-HOUR, HOUR, (2, len(district)))
        return cls(ground, by_district[other], _TO_WORK + early, _TO_HOME + late)

    @property
    def users(self) -> Ints:
        return self._ground.users

    @property
    def spots(self) -> Floats:
        return self._ground.spots

    def spot(self, user: Ints, when: Floats) -> Ints:
        ground, who = self._ground, self.users.searchsorted(user)
        now, returns = when * ground.slot_seconds % DAY, self._returns[who]
        way = ground.metres[self._work[who]] - ground.metres[who]
        length = np.maximum(np.hypot(*way.T), 1e-9)
        furthest = np.minimum(length, ground.speed * (DAY - returns))
        out = np.clip(ground.speed * (now - self._leaves[who]), 0, furthest)
        gone = np.maximum(out - ground.speed * np.maximum(now - returns, 0), 0)
        return ground.nearest(ground.metres[who] + way * (gone / length)[:, None])
