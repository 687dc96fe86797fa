"""Chooses the planner's copies by simulated annealing, and by an exact knapsack at each site.

The state keeps each candidate's margin: what it adds to the score, given all others that are taken.
For that it keeps, for each entry of demand, the best and second-best gain among the taken
candidates. Taking or dropping one changes only the margins of its rivals for the same entries.

`choose` starts from what is held, and gives each site its best set by a knapsack over the margins.
That can stick where two sites would have to change together. So `_anneal` has sites refill greedily
by margins with noise added, less in each sweep, and remembers the best state that it met. A few
more passes of knapsacks finish that state.
"""

from typing import NamedTuple, Self

import numpy as np

from edgeflock.coordinator.policies.planner.candidates import Candidates
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows
from edgeflock.model.kernel import kernel
from edgeflock.model.solvers.knapsack import knapsack

# The share by which a margin may be misjudged, in the first sweep and in the last.
_HOT, _COLD = 0.6, 0.03
# Each visit to a site reads the noise from one of this many places.
_SHIFTS = 4096
_REPAIRS = 4
_KNAPSACK_NODES = 5_000


class State(NamedTuple):
    """A set of chosen candidates, with the marginal value of adding or dropping each one."""

    taken: Bools
    margin: Floats
    """What each candidate adds to the others that are taken, less its price."""
    best: Floats
    """For each entry of demand, the most that it earns from a candidate that is taken."""
    second: Floats

    @classmethod
    def empty(cls, candidates: Candidates) -> Self:
        best, second = np.zeros((2, candidates.servers.height))
        return cls(np.zeros(len(candidates.site), bool), candidates.alone.copy(), best, second)


def choose(
    candidates: Candidates, capacity: Floats, sweeps: int, work: float, random: np.random.Generator
) -> Bools:
    """Marks candidates that fit, and earn no less than those that are held."""
    state = State.empty(candidates)
    choices = np.diff(candidates.at_site.start)
    sites = random.permutation(np.flatnonzero(choices))
    flip_all(candidates, state, np.flatnonzero(candidates.held))
    _repair(candidates, state, sites, capacity)
    noise = random.uniform(-1, 1, _SHIFTS + choices.max(initial=0))
    best = _anneal(candidates, state, sites, capacity + SLACK, noise, sweeps, float(work))
    flip_all(candidates, state, np.flatnonzero(best != state.taken))
    for _ in range(_REPAIRS):
        if not _repair(candidates, state, sites, capacity):
            break
    return state.taken


def _repair(candidates: Candidates, state: State, sites: Ints, capacity: Floats) -> bool:
    """Gives each site in turn its best set, given the others'. Says whether any changed."""
    changed = False
    for site in sites.tolist():
        own, size = candidates.at_site.columns(site), candidates.at_site.values(site)
        margin, taken = state.margin[own], state.taken[own]
        chosen = knapsack(margin, size, capacity[site], _KNAPSACK_NODES)
        if margin @ chosen > margin @ taken or size @ taken > capacity[site] + SLACK:
            flip_all(candidates, state, own[chosen != taken])
            changed = True
    return changed


@kernel
def _anneal(
    candidates: Candidates,
    state: State,
    sites: Ints,
    room: Floats,
    noise: Floats,
    sweeps: int,
    work: float,
) -> Bools:
    """The best choice met while sites refill in turn, by margins that they misjudge less and less.

    A site that drops an item raises its margin at the neighbours, so items wander between sites.
    A candidate whose margin a neighbour's copy has taken is misjudged on the scale of the least
    that the site earns by its space, so that two sites can also swap items.
    """
    at_site, taken, margin = candidates.at_site, state.taken, state.margin
    best, ahead = taken.copy(), 0.0
    # A site looks only at candidates denser than its floor, which is steered to let a few through.
    floor = np.zeros(len(room))
    least_density = np.zeros(len(room))
    pool, density = np.empty(len(noise), np.int64), np.empty(len(noise))
    wanted = np.empty(len(noise), np.bool_)
    done, draw = 0, 1
    for sweep in range(sweeps):
        for site in sites:
            progress = max(sweep / sweeps, done / work)
            if progress >= 1:
                break
            temperature = _HOT + (_COLD - _HOT) * progress
            draw = (draw * 1103515245 + 12345) % 2**31
            shift = draw * _SHIFTS // 2**31 - at_site.start[site]
            pooled, now = 0, 0.0
            for k in range(at_site.start[site], at_site.start[site + 1]):
                candidate, size = at_site.column[k], at_site.value[k]
                noise_scale = max(
                    margin[candidate], min(candidates.alone[candidate], least_density[site] * size)
                )
                seen = margin[candidate] + temperature * noise[k + shift] * noise_scale
                if taken[candidate]:
                    now += seen
                elif seen <= floor[site] * size:
                    continue
                done += _insert(pool, density, pooled, k, seen / max(size, 1e-100))
                pooled += 1
            done += at_site.start[site + 1] - at_site.start[site]

            left, refilled, chosen = room[site], 0.0, 0
            for rank in range(pooled):
                size = at_site.value[pool[rank]]
                wanted[rank] = density[rank] > 0 and size <= left
                if wanted[rank]:
                    left -= size
                    refilled += density[rank] * max(size, 1e-100)
                    chosen += 1
                    least_density[site] = density[rank]
            enough = chosen + chosen // 2 + 4
            floor[site] = max(density[enough], 0.0) if pooled > enough else 0.9 * floor[site]
            if refilled > now:
                for rank in range(pooled):
                    candidate = at_site.column[pool[rank]]
                    if wanted[rank] != taken[candidate]:
                        ahead += margin[candidate] if wanted[rank] else -margin[candidate]
                        done += _flip(candidates.servers, candidates.served, state, candidate)
        if ahead > 0:
            best, ahead = taken.copy(), 0.0
        if done >= work:
            break
    return best


@kernel
def _insert(pool: Ints, density: Floats, pooled: int, new: int, new_density: float) -> int:
    """Keeps the pool densest first. Gives the work done."""
    rank = pooled
    while rank and density[rank - 1] < new_density:
        pool[rank], density[rank] = pool[rank - 1], density[rank - 1]
        rank -= 1
    pool[rank], density[rank] = new, new_density
    return 1 + pooled - rank


@kernel
def flip_all(candidates: Candidates, state: State, which: Ints) -> None:
    for candidate in which:
        _flip(candidates.servers, candidates.served, state, candidate)


@kernel
def _flip(servers: Rows, served: Rows, state: State, candidate: int) -> int:
    """Takes or drops a candidate, and updates its rivals' margins. Gives the work done."""
    taken, margin = state.taken, state.margin
    taken[candidate] = not taken[candidate]
    work = 0
    for k in range(served.start[candidate], served.start[candidate + 1]):
        entry = served.column[k]
        was_best, was_second = state.best[entry], state.second[entry]
        work += 1
        if served.value[k] < was_second:
            continue
        first, end = servers.start[entry], servers.start[entry + 1]
        if taken[candidate]:
            best, second = max(was_best, served.value[k]), min(was_best, served.value[k])
        else:
            best = second = 0.0
            for rival in range(first, end):
                if taken[servers.column[rival]]:
                    if best:
                        second = servers.value[rival]
                        break
                    best = servers.value[rival]
        if best == was_best and second == was_second:
            continue
        state.best[entry], state.second[entry] = best, second
        work += end - first
        for rival in range(first, end):
            other, worth = servers.column[rival], servers.value[rival]
            if other != candidate:
                then, now = (was_second, second) if taken[other] else (was_best, best)
                margin[other] += min(worth, then) - min(worth, now)
    return work
