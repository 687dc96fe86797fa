"""Users who move, against brute force and closed forms."""

import math
import tracemalloc

import numpy as np
import polars as pl
import pytest

import edgeflock
from edgeflock.model.errors import InputError
from edgeflock.report.map.layout import layout, on_map
from edgeflock.scenario.movement.models import Ground, Waypoint
from edgeflock.study.compare.factors import FACTORS, usual_factors
from support.places import DATA
from support.scenarios import refusal

pytestmark = pytest.mark.medium
CABS = DATA / "sf-cabs" / "sf-cabs-tiles.parquet"
# West and east, about 1.1 km apart.
TWO = pl.DataFrame({"id": ["w", "e"], "lat": 0.0, "lon": [0.0, 0.01], "capacity": 1e6})


def table(columns, *rows):
    return pl.DataFrame(rows, columns.split(), orient="row")


def two_sites(network=(), **keys):
    workload = keys.pop("workload")
    return edgeflock.build(network={"sites": TWO, **dict(network)}, workload=workload, **keys)


def arrivals(scenario):
    """Each request's user and site, in order."""
    homes, names = scenario.world.homes(), [*scenario.world.network.names, None]
    slots = map(scenario.workload.requests, range(scenario.workload.slots))
    return [
        (u, names[homes[z]]) for each in slots for u, z in zip(each.user, each.zone, strict=True)
    ]


def metres(one, other):
    (a, b), (c, d) = map(math.radians, one), map(math.radians, other)
    half = math.sin((c - a) / 2) ** 2 + math.cos(a) * math.cos(c) * math.sin((d - b) / 2) ** 2
    return 2 * 6_371_009 * math.asin(math.sqrt(half))


def brute_force(requests, sites, radius):
    """The arrivals at each site, and the handovers."""
    load, last, handovers = {}, {}, 0
    places = sites.select("id", "lat", "lon").rows()
    for user, *at in requests.sort("time", maintain_order=True).select("user", "lat", "lon").rows():
        away, site = min((metres(at, place), name) for name, *place in places)
        if away <= radius:
            load[site] = load.get(site, 0) + 1
            handovers += last.get(user, site) != site
            last[user] = site
    return load, handovers


def check_against_brute_force(requests, corner, radius, folder, engines, slot_length):
    spots = corner + np.random.default_rng(0).random((6, 2)) * 0.08
    sites = pl.DataFrame({"id": list("abcdef"), "lat": spots[:, 0], "lon": spots[:, 1]})
    scenario = edgeflock.build(
        network={"sites": sites, "capacity": "10%", "radius": radius},
        workload={"requests": requests, "slot_length": slot_length},
    )
    load, handovers = brute_force(requests, sites, radius or math.inf)
    assert handovers > 100
    assert scenario.users == requests["user"].n_unique()
    for engine, options in engines.items():
        result = edgeflock.run(scenario, "lru", engine=engine, out=folder / engine, **options)
        found = pl.read_csv(folder / engine / "load.csv").group_by("site").agg(pl.sum("requests"))
        assert (dict(found.rows()), result.totals["handovers"].item()) == (load, handovers)


@pytest.mark.parametrize("radius", [None, 3000])
def test_arrivals_and_handovers_equal_a_brute_force_count(radius, tmp_path, cluster):
    random, rows = np.random.default_rng(1), 600
    requests = pl.DataFrame(
        {
            "time": random.permutation(rows) + 0.5,
            "user": random.integers(7, size=rows),
            "item": random.integers(40, size=rows),
            "lat": 50 + random.random(rows) * 0.08,
            "lon": 8 + random.random(rows) * 0.08,
        }
    )
    engines = {"inline": {}} | ({"ray": {"actors": 2}} if radius else {})
    check_against_brute_force(requests, [50, 8], radius, tmp_path, engines, "3m")


@pytest.mark.slow
@pytest.mark.skipif(not CABS.exists(), reason="the taxi trace is not beside the checkout")
def test_the_taxi_trace_on_both_engines(tmp_path, cluster):
    engines = {"inline": {}, "ray": {"actors": 2}}
    check_against_brute_force(
        pl.read_parquet(CABS), [37.72, -122.47], None, tmp_path, engines, "1d"
    )


@pytest.mark.parametrize(("authenticate", "handshake"), [(True, 0.06), (False, 0)])
def test_a_handover_waits_for_two_round_trips(authenticate, handshake, tmp_path):
    """The third request is a miss that outlasts its slot, and the fourth a local hit."""
    rows = (0.5, 0), (20.5, 0), (60.4, 0.01), (90.5, 0)
    requests = table("time lon", *rows).with_columns(user=1, item=1, lat=0.0, bytes=1000)
    scenario = two_sites(
        workload={"requests": requests, "slot_length": "1m"},
        timing={"latency_time": "5ms", "access_latency": 3},
        run={"authenticate": authenticate},
    )
    result = edgeflock.run(scenario, "lru", engine="inline", out=tmp_path / "run", events=True)
    seconds = pl.read_parquet(tmp_path / "run" / "events.parquet")["response_seconds"].drop_nulls()
    assert seconds.to_list() == pytest.approx([0.2, 0, 0.2 + handshake, handshake])
    assert result.slots["handovers"].to_list() == [1, 1]


def test_a_table_of_positions_places_recorded_requests_by_their_time():
    requests = table("time user item", *((t, u, "x") for t in (5, 20, 29, 30) for u in "ab"))
    moves = table("user time lat lon", ("a", 30, 0, 0.0), ("a", 10, 0, 0.0), ("a", 20, 0, 0.009))
    scenario = two_sites(workload={"requests": requests, "movement": moves})
    assert [site for user, site in arrivals(scenario) if user == 0] == ["w", "e", "e", "w"]
    assert len({site for user, site in arrivals(scenario) if user == 1}) == 1
    assert any("1 users have no row" in warning for warning in scenario.warnings)


def test_a_table_of_positions_moves_generated_requests():
    moves = table("user slot lat lon", ("a", 0, 0, 0.0), ("a", 1, 0, 0.01), ("a", 3, 0, 0.0))
    scenario = two_sites(workload={"requests": 2, "slots": 4, "movement": moves})
    assert "".join(site for _, site in arrivals(scenario)) == "wweeeeww"


def test_rows_without_a_user_or_a_position_make_no_handovers():
    rows = [(slot, "x", 0.0, lon) for slot in range(9) for lon in (0.0, 0.01, None)]
    scenario = two_sites(workload={"requests": table("slot item lat lon", *rows)})
    assert [site for _, site in arrivals(scenario)][:2] == ["w", "e"]
    assert edgeflock.run(scenario, "lru", engine="inline").totals["handovers"].item() == 0


def test_positions_that_cannot_be_used_are_named():
    requests = table("slot user item lat lon", (0, "a", "x", 0.0, 0.0), (1, "a", "x", 95.0, 0.0))
    assert "the latitude '95' is out of range" in refusal(
        two_sites, workload={"requests": requests}
    )
    assert two_sites(workload={"requests": requests, "movement": "none"}).movement is None
    generated = edgeflock.build(workload={"requests": requests})
    assert any("positions are not used" in warning for warning in generated.warnings)


@pytest.mark.parametrize(
    ("workload", "error"),
    [
        ({"movement": "waypont"}, "waypoint"),
        ({"movement": "waypoint"}, "slots need a length"),
        ({"movement": "waypoint", "slot_length": "30d", "speed": 1e6}, "legs to walk"),
        ({"movement": table("user lat lon", ("a", 0.0, 0.0))}, "no column is headed"),
        ({"movement": table("user slot lat lon", ("a", 0, None, 0.0))}, "latitude is missing"),
    ],
)
def test_movement_that_cannot_be_is_refused(workload, error):
    with pytest.raises(InputError, match=error):
        two_sites(workload=workload)


@pytest.mark.parametrize("model", ["waypoint", "commute"])
def test_a_model_changes_only_where_requests_come_from_and_in_any_order_of_slots(model):
    still = edgeflock.load("city")
    keys = [f"workload.movement={model}"]
    moving, again = still.changed(keys), still.changed(keys)
    forwards = [moving.workload.requests(slot) for slot in range(24)]
    for slot in (20, 12, 13, 0):
        before, after = still.workload.requests(slot), again.workload.requests(slot)
        assert (before.user == after.user).all() and (before.item == after.item).all()
        assert (after.zone == forwards[slot].zone).all()
    assert (forwards[12].zone != still.workload.requests(12).zone).mean() > 0.8
    assert None not in {site for _, site in arrivals(moving)}
    assert arrivals(still.changed([*keys, "workload.speed=0"])) == arrivals(still)


def test_commuters_are_at_home_by_night_and_in_another_district_by_day():
    scenario = edgeflock.load("commute")
    movement, district = scenario.movement, scenario.workload.base.district
    spot = {hour: movement.spot(movement.users, np.full(240, hour)) for hour in (6, 12, 22, 36)}
    assert (spot[6] == movement.users).all() and (spot[22] == movement.users).all()
    assert (district[spot[12]] != district).all() and (spot[36] == spot[12]).all()


@pytest.mark.parametrize("pause", [0, 100])
def test_a_wanderer_keeps_its_speed_and_its_pauses(pause):
    """On a line of 1,000 m the mean leg is a third of that, and takes 167 s at 2 m/s."""
    line = np.column_stack((np.zeros(100_001), np.linspace(0, 1000, 100_001)))
    walk = Waypoint(Ground(np.arange(1), line, line, 2.0, 1.0), pause, np.random.default_rng(0))
    place = line[walk.spot(np.zeros(100_000, np.int64), np.arange(100_000.0)), 1]
    step = np.abs(np.diff(place))
    assert step.max() == pytest.approx(2, abs=0.02)
    assert step.mean() == pytest.approx(2 * 167 / (167 + pause), rel=0.05)


def test_memory_does_not_grow_with_the_slots():
    def peak(slots):
        keys = ["network.users=5000", "workload.movement=waypoint", f"workload.slots={slots}"]
        tracemalloc.start()
        workload = edgeflock.load("city", [*keys, "workload.slot_length=1m"]).workload
        for slot in range(slots):
            workload.requests(slot)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    # A byte for each user and slot would add a million.
    assert peak(210) < peak(10) + 300_000


def test_handovers_survive_checkpoints():
    keys = ["workload.slots=4", "workload.requests=300", "workload.movement=waypoint"]
    edgeflock.check_policy("lru", edgeflock.load("city", keys), engine="inline")


def test_a_user_at_a_site_is_drawn_on_it():
    position = [[10.0, 179.5], None, [11.0, -179.0], [10.2, 179.9]]
    places = layout(position, np.array([0]), np.array([1]))
    drawn = on_map(np.array([row for row in position if row]), position, places)
    assert drawn == pytest.approx(places[[0, 2, 3]], abs=1e-6)


def test_compare_varies_the_speed():
    city = edgeflock.load("city")
    slow, fast = (city.changed(level.keys) for level in FACTORS["speed"](city))
    moves = [
        edgeflock.run(each, "lru", engine="inline").totals["handovers"].item()
        for each in (slow, fast)
    ]
    assert 0 < 3 * moves[0] < moves[1]
    assert "speed" in usual_factors(fast) and "speed" not in usual_factors(city)
