"""The parts of `flock-cache`, each against something independent."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache import FlockCache
from edgeflock.agents.policies.flock_cache.constants import SILENT_SLOTS
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, SiteReport
from edgeflock.agents.policies.flock_cache.pool import LEAST_ROWS, PooledReports
from edgeflock.agents.policies.flock_cache.table import ItemTable, add_all, find
from edgeflock.agents.policies.flock_cache.turns import has_turn
from edgeflock.model.arrays import floats, ints
from edgeflock.model.events import RequestBatch
from edgeflock.model.timing import Fetches
from edgeflock.protocol.state import attributes, pack_state, unpack_state
from support.worlds import make_world


def report(serial, since, item, requests=0, holds=0, size=1.0, threshold=0.0):
    columns = (np.broadcast_to(column, len(item)) for column in (size, requests, holds))
    size, requests, holds = columns
    entries = ints(item), floats(size), ints(requests), ints(holds), floats(), floats()
    return SiteReport(serial, since, *entries, 0, 0.0, 0.0, threshold)


def lone_cache(capacity, **parameters):
    cache = FlockCache(**parameters)
    cache.start(Neighbourhood(make_world([capacity], [], [[0]], [1], name="traffic"), 0))
    return cache


def open_slot(cache, slot):
    cache.pool.collect(0, cache.open_slot(SimpleNamespace(slot=slot, fetched=Fetches.of())))
    return cache.prefetch()


def batch(item, size=1.0):
    return RequestBatch(ints(item), np.full(len(item), size), np.ones(len(item), np.int64))


def advance(pool):
    pool.take_collected()
    pool.count_silence()
    pool.update_rates()


@given(st.lists(st.lists(st.integers(0, 2**62) | st.integers(0, 40), max_size=60), max_size=6))
def test_the_table_finds_what_a_dictionary_does(batches):
    table, row_of = ItemTable.of(400, 3), {}
    for items in batches:
        rows = np.empty(len(items), np.int64)
        assert add_all(table, ints(items), np.ones(len(items)), rows) == len(items)
        for item, row in zip(items, rows.tolist(), strict=True):
            assert row_of.setdefault(item, row) == row
        table.forget(ints([row_of.pop(item) for item in list(row_of)[::3]]))
        table = table.grown(len(table.rows) + 7)
        assert [find(table, item) for item in items] == [row_of.get(item, -1) for item in items]
        assert table.used == len(set(row_of.values())) == len(row_of)


@pytest.mark.parametrize("sites", [6, 80])
@pytest.mark.parametrize("seed", range(6))
def test_a_copy_is_worth_what_the_score_falls_by(seed, sites):
    random, size, limit = np.random.default_rng(seed), 4.0, sites - 1
    links = [(random.integers(b), b, *[random.integers(1, 3)] * 2) for b in range(1, sites)]
    prices = {"cloud_cost": 30, "link_cost": 0.1, "latency_price": 0.5, "cloud_latency": 100}
    cover = [[site] for site in range(sites)]
    world = make_world(
        [9] * sites, links, cover, [1], name="traffic", latency_limit=limit, **prices
    )
    tree = nx.Graph([(a, b, {"weight": latency}) for a, b, latency, _ in links])
    far = dict(nx.all_pairs_dijkstra_path_length(tree))
    near = [site for site in range(sites) if far[0][site] <= limit]
    holders = [site for site in near[1:] if random.random() < 2 / sites] + near[1:][-1:]

    cache = FlockCache(neighbours=sites)
    cache.start(Neighbourhood(world, 0))
    for position, site in enumerate(near):
        asked = random.integers(1, 50)
        cache.pool.collect(position, report(1, COMPLETE, [7], asked, site in holders, size))
    cache.prefetch()
    cache.discard(7)
    cache.serve(batch([7], size))

    def scores(holding):
        nearest = [min((far[site][h] for h in holding), default=999) for site in near]
        costs = [d * (0.1 * size + 0.5) if d <= limit else 30 * size + 50 for d in nearest]
        return cache.pool.members["share"] * costs

    saved = (scores(holders) - scores([*holders, 0])) / size
    row = cache.pool.table.rows[find(cache.pool.table, 7)]
    assert (row["own_saving"], row["peer_saving"]) == pytest.approx((saved[0], saved[1:].sum()))


@pytest.mark.parametrize(("sites", "copiers"), [(1, 1), (7, 2), (40, 8)])
def test_sites_take_even_turns_at_fetching_an_item_ahead(sites, copiers):
    cases = [(item, slot) for item in (0, 1, 2**62 + 5) for slot in range(400)]
    turn = np.array([[has_turn(*case, at, sites) for at in range(sites)] for case in cases])
    assert set(turn.sum(axis=1).tolist()) == {copiers}
    assert turn.mean(axis=0) == pytest.approx(copiers / sites, rel=0.2)


def learnt_rates(shares_by_slot, requests=400):
    random, pool = np.random.default_rng(0), PooledReports(40, 256, 1e9)
    for serial, shares in enumerate(shares_by_slot):
        counts = random.multinomial(requests // 40, shares, 40)
        for site, own in enumerate(counts):
            pool.collect(
                site, report(serial + 1, serial or COMPLETE, own.nonzero()[0], own[own > 0])
            )
        advance(pool)
    numbers = ints([find(pool.table, item) for item in range(len(shares))])
    rows = pool.table.rows[numbers]
    rates = (pool.popularity[0]["terms"][rows["popularity_class"]] * rows["counts"]).sum(axis=1)
    return rates * (numbers >= 0), counts.sum(0)


def test_steady_rates_are_learnt_far_better_than_the_last_slot_tells_them():
    shares = np.arange(1, 301) ** -0.5 / (np.arange(1, 301) ** -0.5).sum()
    rates, last = learnt_rates([shares] * 150)
    assert np.abs(rates - shares).sum() < 0.25 * np.abs(last / last.sum() - shares).sum()


def test_rates_follow_items_that_come_and_go():
    def shares(slot):
        alive = (np.arange(700) - 10 * slot) % 700 < 60
        return alive / alive.sum()

    rates, _ = learnt_rates([shares(slot) for slot in range(65)])
    assert rates[shares(64) > 0].sum() > 0.7 * rates.sum()


@pytest.mark.parametrize("change", ["new items", "a new ranking"])
def test_rates_follow_a_sudden_change_within_two_slots(change):
    before = np.append(1 / np.arange(1, 301), np.zeros(300))
    before /= before.sum()
    after = np.roll(before, 300) if change == "new items" else np.roll(before[::-1], 300)
    rates, _ = learnt_rates([before] * 100 + [after] * 2)
    assert rates[np.argsort(-after)[:30]].sum() > rates[:30].sum()


@given(seed=st.integers(0, 2**32), capacity=st.integers(0, 300))
def test_its_changes_add_up_to_what_it_holds_and_never_overfill(seed, capacity):
    random, cache, held = np.random.default_rng(seed), lone_cache(capacity), set()
    size = floats(random.integers(0, 9, 400))
    for _ in range(4):
        item = random.zipf(1.3, 300) % 400
        changes = cache.serve(RequestBatch(item, size[item], np.ones(300, np.int64)))
        for row, changed, fill in zip(*changes, strict=True):
            assert (changed not in held and changed == item[row]) if fill else changed in held
            held ^= {changed}
            assert size[list(held)].sum() <= capacity
        cache.discard(int(item[-1]))
        held.discard(item[-1])
        assert cache.held().tolist() == sorted(held)


def test_a_missed_report_is_noticed_and_a_complete_one_mends_it():
    def holders():
        pool.take_collected()
        return [int(pool.table.holders[find(pool.table, item), 0]) for item in (7, 8)]

    pool = PooledReports(2, 256, 1e9)
    assert pool.collect(1, report(1, COMPLETE, [7], holds=1))
    # The report in which the site drops item 7 is lost.
    assert not pool.collect(1, report(3, 2, [8], holds=1))
    assert holders() == [2, 2]
    assert pool.collect(1, report(3, COMPLETE, [8], holds=1))
    for _ in range(SILENT_SLOTS):
        advance(pool)
        assert holders() == [0, 2]
    advance(pool)
    assert holders() == [0, 0]
    assert not pool.collect(1, report(4, 3, []))


@pytest.mark.parametrize(
    ("capacity", "limits", "most_bytes"),
    [
        (5, {"history": 16}, 135 * LEAST_ROWS),
        (500, {"history": 16}, 135 * 16 * 500),
        (500, {"memory": "2MB"}, 2e6),
    ],
)
def test_memory_stops_growing_however_many_items_pass(capacity, limits, most_bytes):
    cache = lone_cache(capacity, **limits)
    fixed = len(pack_state(cache))
    for slot in range(8):
        open_slot(cache, slot)
        cache.serve(batch(20_000 * slot + np.arange(20_000)))
    assert 0.6 * most_bytes < len(pack_state(cache)) < fixed + most_bytes
    assert len(cache.held()) == capacity


def test_a_restored_cache_goes_on_as_the_saved_one_does():
    random, first, second = np.random.default_rng(0), lone_cache(30), lone_cache(30)
    open_slot(first, 0)
    first.serve(batch(random.zipf(1.2, 3000)))
    vars(second).update(unpack_state(pack_state(attributes(first))))
    later = batch(random.zipf(1.2, 3000))
    assert first.serve(later).item.tolist() == second.serve(later).item.tolist() != []


def held_after_a_change(without):
    """How many of ten new items it holds, having been asked for each once, within a slot."""
    random, cache = np.random.default_rng(0), lone_cache(10, without=without)
    for slot in range(12):
        open_slot(cache, slot)
        cache.serve(batch(random.integers(0, 10, 200)))
    open_slot(cache, 12)
    cache.serve(batch(np.arange(100, 114)))
    return np.count_nonzero(cache.held() >= 100)


def test_it_makes_room_at_once_when_all_items_change():
    assert (held_after_a_change("nothing"), held_after_a_change("guards")) == (10, 0)


def test_a_loop_longer_than_the_cache_still_gets_hits():
    def fills(without):
        cache = lone_cache(50, without=without)
        open_slot(cache, 0)
        return np.count_nonzero(cache.serve(batch(np.tile(np.arange(100), 20))).fill)

    # LRU would fill at all 2,000 requests.
    assert fills("nothing") < min(fills("guards"), 1000)


@pytest.mark.parametrize("parameters", [{"neighbours": -1}, {"history": 3}])
def test_parameters_out_of_range_are_refused(parameters):
    with pytest.raises(ValueError, match=f"{next(iter(parameters))} must be"):
        FlockCache(**parameters)


def test_forecast_is_accepted_and_says_that_it_has_no_effect():
    with pytest.warns(UserWarning, match="forecast has no effect"):
        FlockCache(forecast=True)


@pytest.mark.parametrize("fields", [{"item": [-1]}, {"requests": -1}, {"size": -1.0}])
def test_a_report_out_of_range_is_refused(fields):
    with pytest.raises(ValueError, match="out of range"):
        report(1, COMPLETE, **{"item": [1]} | fields)
