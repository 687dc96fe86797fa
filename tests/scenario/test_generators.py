"""Generated networks and requests, against slow and obvious twins."""

import networkx as nx
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.scenario import build, load
from support.scenarios import covers, links, rows


def metres(one, other):
    """The haversine formula."""
    (a, b), (c, d) = np.radians(one), np.radians(other)
    half = np.sin((c - a) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((d - b) / 2) ** 2
    return 2 * 6_371_009 * np.arcsin(np.sqrt(half))


def graph(scenario):
    joined = nx.Graph(links(scenario))
    joined.add_nodes_from(scenario.world.network.names)
    return joined


def counts(scenario, slot):
    return np.bincount(scenario.workload.requests(slot).item, minlength=len(scenario.world.items))


@given(st.integers(0, 10**6), st.booleans())
def test_cover_equals_brute_force(seed, ranged):
    random = np.random.default_rng(seed)
    site, user = (np.array([-37.8, 179.99]) + random.random((n, 2)) / 50 for n in (6, 25))
    radius = random.uniform(0, 1200, 6)
    scenario = build(
        network={
            "sites": pl.DataFrame(
                {"lat": site[:, 0], "lon": site[:, 1]} | ({"range": radius} if ranged else {})
            ),
            "users": pl.DataFrame({"id": range(25), "lat": user[:, 0], "lon": user[:, 1]}),
        },
        workload={"requests": pl.DataFrame({"slot": 0, "user": range(25), "item": "a"})},
    )
    seen = set()
    for position, cover in zip(user, covers(scenario), strict=True):
        away = np.array([metres(position, each) for each in site])
        near = [f"s{at}" for at in np.argsort(away) if not ranged or away[at] <= radius[at]]
        near = near if ranged else near[:1]
        assert (cover[:1], set(cover)) == (near[:1], set(near))
        seen.add((*near[:1], frozenset(near)))
    assert scenario.world.zones == len(seen)


@given(st.integers(1, 25), st.floats(0, 13), st.integers(0, 99))
def test_random_links_connect_all_sites_at_the_density(sites, density, seed):
    scenario = build(network={"sites": sites, "density": density}, run={"seed": seed})
    wanted = min(max(round(density * sites), sites - 1), sites * (sites - 1) // 2)
    assert len(links(scenario)) == len(set(links(scenario))) == wanted
    assert nx.is_connected(graph(scenario)) and not nx.number_of_selfloops(graph(scenario))


@pytest.mark.parametrize("seed", range(4))
def test_one_near_neighbour_each_gives_the_minimum_spanning_tree(seed):
    scenario = build(network={"sites": 40, "neighbours": 1}, run={"seed": seed})
    position, every = scenario.world.network.position, nx.Graph()
    for a, b in nx.complete_graph(40).edges:
        every.add_edge(f"s{a}", f"s{b}", weight=metres(position[a], position[b]))
    assert links(scenario) == sorted(
        tuple(sorted(e)) for e in nx.minimum_spanning_tree(every).edges
    )


def test_spreads():
    world = build(
        network={"sites": 500, "capacity": {"min": 1, "max": 8}, "latency": [0, 2], "users": 5},
        workload={"items": 500, "size": [1, "capacity"], "latency_limit": [0, 3]},
    ).world
    assert set(world.items.size) == set(range(1, 9))
    assert set(world.items.latency_limit) == {0, 1, 2, 3}
    assert set(world.network.capacity) <= set(range(1, 9))
    assert world.network.capacity.mean() == pytest.approx(4, abs=0.15)
    assert world.network.capacity.std() == pytest.approx(1.04, abs=0.1)
    assert len(set(world.network.latency)) == len(world.network.latency)
    assert world.network.latency.mean() == pytest.approx(1, abs=0.1)


def test_capacity_as_a_share_or_in_bytes():
    world = build(network={"capacity": "10%"}, workload={"items": 30, "size": "2MiB"}).world
    assert world.network.capacity == pytest.approx(3 * 2**21)
    assert world.objective.size_unit == 2**21
    assert build(network={"capacity": "1GB"}, workload={"size": 5}).world.items.in_bytes


def test_any_slot_can_be_asked_for_at_any_time():
    in_order, at_random = load("city").workload, load("city").workload
    items = [in_order.requests(slot).item for slot in range(in_order.slots)]
    for slot in (17, 3, 3, 23, 0, 9):
        assert (at_random.requests(slot).item == items[slot]).all()


def test_each_draw_has_a_stream_of_its_own():
    city = load("city", ["workload.slots=3"])
    other = city.changed(["network.capacity=[1, 9]", "network.links=20", "workload.size=[2, 3]"])
    assert rows(other) == rows(city) != rows(city.changed(seed=2))
    assert (other.world.network.position == city.world.network.position).all()


def test_zipf_and_uniform_shares():
    scenario = build(workload={"items": 20, "requests": 200_000, "zipf": 1.2})
    weight = np.arange(1, 21) ** -1.2
    shares = np.sort(counts(scenario, 0))[::-1] / 200_000
    assert shares == pytest.approx(weight / weight.sum(), abs=0.004)
    uniform = counts(scenario.changed(["workload.popularity=uniform"]), 0) / 200_000
    assert uniform == pytest.approx(0.05, abs=0.003)


@pytest.mark.parametrize(("local", "favourites"), [(1, 4), (0, 1)])
def test_districts_are_equal_with_tastes_of_their_own(local, favourites):
    tastes = {"items": 1000, "requests": 8000, "zipf": 20, "districts": 4, "local": local}
    asked = counts(build(network={"users": 400}, workload=tastes), 0)
    assert asked[asked > 5] == pytest.approx([8000 / favourites] * favourites, rel=0.1)


def test_drift_moves_its_share_of_the_ranking():
    def favourite_changes(drift):
        tastes = {"items": 100, "requests": 5, "zipf": 20, "drift": drift, "slots": 600}
        workload = build(workload=tastes).workload
        favourite = [workload.requests(slot).item[0] for slot in range(600)]
        return np.mean(np.diff(favourite) != 0)

    assert favourite_changes(0) == 0
    assert favourite_changes(0.2) == pytest.approx(0.2 * 19 / 20, abs=0.05)


def test_a_normal_number_of_users_ask_once_each():
    asking = {"active": {"mean": 0.5, "deviation": 0.1}, "per_user": 1, "slots": 200}
    workload = build(network={"users": 200}, workload=asking).workload
    users = [workload.requests(slot).user for slot in range(200)]
    assert all(len(set(each)) == len(each) for each in users)
    assert np.mean(list(map(len, users))) == pytest.approx(100, abs=5)
    assert np.std(list(map(len, users))) == pytest.approx(20, abs=4)


def test_a_user_asks_for_different_items():
    asking = {"items": 6, "per_user": 9, "zipf": 15, "slots": 1}
    asked = rows(build(network={"users": 10}, workload=asking))
    assert len(asked) == len(set(asked)) == 60


@pytest.mark.parametrize(("stay", "kept"), [(1, 0.5), (5, 0.9)])
def test_users_come_and_go(stay, kept):
    asking = {"active": 0.5, "per_user": 1, "stay": stay}
    workload = build(network={"users": 2000}, workload=asking).workload
    for slot in (3, 4):
        before, after = (set(workload.requests(slot + step).user) for step in (0, 1))
        assert len(before & after) / 1000 == pytest.approx(kept, abs=0.05)


def test_covered_only_leaves_no_user_uncovered():
    sparse = build(network={"sites": 5, "radius": 50, "users": 300})
    assert [] in covers(sparse)
    assert [] not in covers(sparse.changed(["network.covered_only=true"]))
