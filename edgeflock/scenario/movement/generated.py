"""Sets a scenario's users moving by the model that `workload.movement` names."""

import math

import numpy as np

from edgeflock.model import units
from edgeflock.model.arrays import Floats, Rows, floats
from edgeflock.model.demand import Workload
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.movement.models import Commute, Ground, Plane, Waypoint
from edgeflock.scenario.movement.moving import Moving, zones_at
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.workload.generated import districts

# The grid has this many spots for each site, so that it is fine beside a site's range. The least
# keeps a small network's from being coarse, and the most bounds the time taken to load.
_SPOTS_A_SITE, _LEAST_SPOTS, _MOST_SPOTS = 100, 10_000, 250_000
# The mean distance between two points of a square is about half its side.
_LEG_SHARE = 0.5


def modelled(
    context: Context, sites: Sites, base: Workload, cover: Rows, homes: Floats
) -> tuple[Moving, Rows]:
    """`base` with its users moving from their `homes`, of which those that are NaN stay."""
    given = context.resolved_settings().workload
    if given.slot_length is None:
        cure = 'slots need a length. Set workload.slot_length, as in "1m".'
        raise context.error("workload.movement", cure)
    users = np.flatnonzero(~np.isnan(homes).any(axis=1))
    places = np.vstack((homes[users], sites.position[~np.isnan(sites.position).any(axis=1)]))
    plane = Plane(floats([places[:, 0].mean(), places[0, 1]]))
    metres = plane.metres(places)
    if len(users) < 2 or (side := float(np.ptp(metres, axis=0).max())) < 1:
        cure = "it needs two named users, and sites or users at two places. Add some."
        raise context.error("workload.movement", cure)

    count = min(max(_SPOTS_A_SITE * len(sites), _LEAST_SPOTS), _MOST_SPOTS)
    spots = np.vstack((homes[users], plane.positions(_grid(metres, count))))
    zone, wider = zones_at(context, sites, spots, cover)
    if context.settings.network.covered_only:
        kept = (np.diff(wider.start)[zone] > 0) | (np.arange(len(spots)) < len(users))
        spots = spots[kept]
        zone, wider = zones_at(context, sites, spots, cover)
    slot_seconds, random = units.seconds(given.slot_length), context.random("movement")
    ground = Ground(users, spots, plane.metres(spots), given.speed, slot_seconds)

    if given.movement == "commute":
        district = districts(ground.metres[: len(users)], min(max(given.districts, 2), len(users)))
        return Moving.of(base, Commute.of(ground, district, random), zone), wider
    if len(spots) < len(users) + 2:
        cure = "the sites cover too little ground to walk on. Raise network.radius."
        raise context.error("workload.movement", cure)
    pause = units.seconds(given.pause, zero=True)
    side = float(np.ptp(ground.metres[len(users) :], axis=0).max())
    legs = len(users) * base.slots * slot_seconds / (_LEG_SHARE * side / given.speed + pause)
    cure = "Lower it, or raise workload.pause."
    limits.at_most(limits.LEGS, legs, "legs to walk", context.at("workload.speed"), cure)
    return Moving.of(base, Waypoint(ground, pause, random), zone), wider


def _grid(metres: Floats, count: int) -> Floats:
    """About `count` evenly spaced points over the box around `metres`, which may be a line."""
    low, high = metres.min(axis=0), metres.max(axis=0)
    step = max(math.sqrt((high - low).prod() / count), (high - low).max() / count)
    axes = (np.linspace(a, b, round((b - a) / step) + 1) for a, b in zip(low, high, strict=True))
    return floats(np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)]))
