"""Dense cities: the cover against brute force, `nearest_sites`, and the warnings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.scenario import build, density
from edgeflock.scenario.network.geometry import chord, points
from support.scenarios import made, refusal


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def covers(scenario):
    cover = scenario.world.cover
    return {tuple(cover.columns(zone).tolist()) for zone in range(cover.height)}


def as_zone(sites):
    return tuple(sites[:1]), frozenset(sites)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([None, 1, 3, 10**6]))
def test_a_user_has_its_nearest_covering_sites(tmp_path_factory, seed, most):
    random = np.random.default_rng(seed)
    # Cells share masts, and the earlier of two on one mast counts as the nearer.
    site = random.uniform(50, 50.02, (15, 2)).round(5)[random.integers(15, size=40)]
    user, radius = random.uniform(50, 50.03, (30, 2)).round(5), random.integers(200, 2000, 40)
    scenario = made(
        tmp_path_factory.mktemp("city"),
        network={"nearest_sites": most} if most else {},
        sites=table("latitude,longitude,radius", np.column_stack((site, radius))),
        users=table("latitude,longitude", user),
    )
    distance = np.linalg.norm(points(user)[:, None] - points(site), axis=2)
    expected = [
        [s for s in np.argsort(row, kind="stable").tolist() if row[s] <= chord(radius)[s]][:most]
        for row in distance
    ]
    assert set(map(as_zone, covers(scenario))) == set(map(as_zone, expected))


def test_of_listed_sites_the_first_are_kept(tmp_path):
    scenario = made(
        tmp_path,
        network={"nearest_sites": 2},
        sites="id\na\nb\nc\n",
        users="id,site\nu,c\nu,a\nu,b\nv,b\n",
    )
    assert covers(scenario) == {(2, 0), (1,)}


def test_no_sites_at_all_is_refused():
    assert "nearest_sites" in refusal(build, network={"nearest_sites": 0})


def city(objective=(), **network):
    shape = {"sites": 500, "area": [5000, 5000], "radius": 1500, "users": 600}
    return build(network=shape | network, objective=dict(objective)).warnings


@pytest.mark.parametrize(
    ("network", "objective", "key"),
    [
        ({"radius": 2500}, {}, "network.nearest_sites"),
        ({"nearest_sites": 3}, {"latency_limit": 50}, "objective.latency_limit"),
        ({"nearest_sites": 3}, {"link_cost": 0}, "objective.link_cost"),
    ],
)
def test_a_slow_run_says_so_and_names_the_key(network, objective, key):
    (warning,) = city(objective, **network)
    assert "slow" in warning
    assert key in warning


def test_the_key_ends_the_warning():
    assert city(radius=2500, nearest_sites=3) == ()


def test_a_large_run_says_so(monkeypatch):
    monkeypatch.setattr(density, "MANY_BYTES", 10**6)
    assert any("large" in warning and "nearest_sites" in warning for warning in city())
