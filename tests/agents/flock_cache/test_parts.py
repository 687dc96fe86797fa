"""The parts of `flock-cache`, each against a slow and obvious twin."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache import FlockCache
from edgeflock.agents.policies.flock_cache.bids import higher_bidders
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, Bids, SiteReport
from edgeflock.agents.policies.flock_cache.pool import LEAST_ROWS, SILENT_SLOTS, PooledReports
from edgeflock.agents.policies.flock_cache.popularity import pooled_rates
from edgeflock.agents.policies.flock_cache.table import ItemTable, add_all
from edgeflock.agents.policies.flock_cache.valuation import update_savings
from edgeflock.model.arrays import floats, ints
from edgeflock.model.events import RequestBatch
from edgeflock.model.kernel import kernel
from edgeflock.protocol.state import pack_state
from support.worlds import make_world

HELD = 1


@kernel
def savings_of(inputs, number):
    update_savings(inputs, number, 0)
    row = inputs.table.rows[number]
    return row["own_saving"], row["peer_saving"]


def report(serial, since, item, code):
    return SiteReport(serial, since, ints(item), np.ones(len(item)), ints(code), 0, np.zeros(3))


def lone_cache(capacity, **parameters):
    cache = FlockCache(**parameters)
    cache.start(Neighbourhood(make_world([capacity], [], [[0]], [1], name="traffic"), 0))
    return cache


@given(st.lists(st.lists(st.integers(0, 2**62) | st.integers(0, 40), max_size=60), max_size=6))
def test_the_table_finds_what_a_dictionary_does(batches):
    table, row_of = ItemTable(), {}
    for batch in batches:
        rows = np.empty(len(batch), np.int64)
        assert add_all(table.arrays, ints(batch), np.ones(len(batch)), rows) == len(batch)
        for item, row in zip(batch, rows.tolist(), strict=True):
            assert row_of.setdefault(item, row) == row
        table.forget(ints([row_of.pop(item) for item in list(row_of)[::3]]))
        table.grow(len(table) + 7)
        assert table.rows_of(ints(batch)).tolist() == [row_of.get(item, -1) for item in batch]
        assert table.used == len(set(row_of.values())) == len(row_of)


@given(seed=st.integers(0, 2**32), primary=st.booleans())
def test_a_copy_is_worth_what_the_score_falls_by(seed, primary):
    random, sites, size = np.random.default_rng(seed), 6, 4.0
    links = [(random.integers(b), b, *[random.integers(1, 4)] * 2) for b in range(1, sites)]
    prices = {"cloud_cost": 3, "link_cost": 0.1, "latency_price": 0.5, "latency_limit": 5}
    cover = [[site] for site in range(sites)]
    world = make_world([9] * sites, links, cover, [size], name="traffic", **prices)
    tree = nx.Graph([(a, b, {"weight": latency}) for a, b, latency, _ in links])
    far = dict(nx.all_pairs_dijkstra_path_length(tree))
    near = [site for site in range(sites) if far[0][site] <= 5]
    holders = [site for site in near[1:] if random.random() < 0.4]
    share = random.dirichlet(np.ones(len(near)))

    def scores(holding):
        nearest = [min((far[site][h] for h in holding), default=99) for site in near]
        return share * [d * (0.1 * size + 0.5) if d <= 5 else 3 * size + 10 for d in nearest]

    cache = FlockCache()
    cache.start(Neighbourhood(world, 0))
    cache._costs.share[:] = share
    cache._pool.table.rows[0]["size"] = size
    cache._pool.table.rows[0]["holders"] = sum(1 << near.index(site) for site in holders)
    cache._pool.table.rows[0]["primary"] = 0 if primary else -1
    counted_on = [] if primary else holders
    saved = (scores(counted_on) - scores([*counted_on, 0])) / size
    assert savings_of(cache._value_inputs(), 0) == pytest.approx(
        (saved[0], saved[1:].sum()), abs=1e-5
    )


@given(st.lists(st.dictionaries(st.integers(0, 5), st.integers(0, 3)), min_size=1, max_size=5))
def test_bids_are_ranked_by_gain_and_then_by_position(offers):
    bids = [Bids(ints(list(offer)), floats(list(offer.values()))) for offer in offers]
    for me, own in enumerate(offers):
        expected = [
            sum(
                1 << at
                for at, offer in enumerate(offers)
                if (offer.get(item, -1), -at) > (gain, -me)
            )
            for item, gain in own.items()
        ]
        assert higher_bidders(bids[me], me, dict(enumerate(bids))).tolist() == expected


def learnt_rates(shares_by_slot, requests=400):
    random, pool = np.random.default_rng(0), PooledReports(40, 256)
    for serial, shares in enumerate(shares_by_slot):
        counts = random.multinomial(requests // 40, shares, 40)
        since = serial or COMPLETE
        pool.take(
            {
                site: report(serial + 1, since, seen.nonzero()[0], 4 * seen[seen > 0])
                for site, seen in enumerate(counts)
            }
        )
        pool.advance()
    rows = pool.table.rows_of(np.arange(len(shares)))
    rates = np.empty(len(rows))
    pooled_rates(pool.table.arrays, rows, pool.popularity.rates.terms, rates)
    return rates * (rows >= 0), counts.sum(0)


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


def test_a_missed_report_is_noticed_and_a_complete_one_mends_it():
    def holders():
        return pool.table.rows["holders"][pool.table.rows_of(ints([7, 8]))].tolist()

    pool = PooledReports(2, 256)
    assert pool.take({1: report(1, COMPLETE, [7], [HELD])}) == []
    # The report in which the site drops item 7 is lost.
    assert pool.take({1: report(3, 2, [8], [HELD])}) == [1]
    assert holders() == [2, 2]
    assert pool.take({1: report(3, COMPLETE, [8], [HELD])}) == []
    assert holders() == [0, 2]
    for _ in range(1 + SILENT_SLOTS):
        pool.advance()
    assert holders() == [0, 0]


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


@pytest.mark.parametrize(("capacity", "rows"), [(5, LEAST_ROWS), (500, 16 * 500)])
def test_memory_stops_growing_however_many_items_pass(capacity, rows):
    cache, saved = lone_cache(capacity, history=16), []
    for first in range(0, 400_000, 20_000):
        ones = np.ones(20_000, np.int64)
        cache.serve(RequestBatch(first + np.arange(20_000), floats(ones), ones))
        cache._pool.take({0: cache._report()})
        cache._pool.advance()
        saved.append(len(pack_state(cache)))
    assert len(cache._pool.table) <= rows
    assert saved[-1] <= 1.05 * saved[2]


@pytest.mark.parametrize("parameters", [{"neighbours": 63}, {"neighbours": -1}, {"history": 3}])
def test_parameters_out_of_range_are_refused(parameters):
    with pytest.raises(ValueError, match=f"{next(iter(parameters))} must be"):
        FlockCache(**parameters)
