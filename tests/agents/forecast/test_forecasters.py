"""How good the forecasts are, and that agents can rely on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.agents.forecast.change_points import long_run_shares
from edgeflock.agents.forecast.ewma import Ewma
from edgeflock.agents.forecast.last import Last
from edgeflock.agents.forecast.nmf import Nmf
from edgeflock.agents.forecast.sparse import shortlist
from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.dca import Dca
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.faults import Fault
from edgeflock.protocol.slot import Totals
from edgeflock.protocol.state import pack_state, unpack_state
from edgeflock.study.forecasts import PERFECT, compare
from support.places import needs_data
from support.runs import play
from support.tastes import SCORED, drifting, movielens, worldcup98
from support.worlds import Listed, make_world, random_workload, random_world

KEYS = [b"%d" % user for user in range(600)]


def at_first_site(forecaster, world, workload, keys=KEYS, checkpoints=False):
    """Yields site 0's forecasts. Every other site is a partner."""
    log, pooled, homes = RequestLog(), {}, world.homes()
    for slot in range(workload.slots):
        yield forecaster.predict(log, pooled, Neighbourhood(world, 0))
        requests = workload.requests(slot)
        own, *others = (requests.take(homes[requests.zone] == s) for s in range(world.sites))
        log.record(slot, keys, own)
        pooled = {
            site: Totals(asked.item, asked.count * 1.0) for site, asked in enumerate(others, 1)
        }
        for part in (log, forecaster) if checkpoints else ():
            vars(part).update(unpack_state(pack_state(vars(part))))


@needs_data
@pytest.mark.parametrize(
    ("data", "documented"),
    [(worldcup98, [0.661, 0.653, 0.618, 0.731]), (movielens, [0.409, 0.363, 0.314, 0.773])],
)
def test_nmf_beats_the_decayed_count_on_real_logs(data, documented):
    scores = compare(*data(), {"nmf": Nmf(), "ewma": Ewma(), "last": Last()}, scored=SCORED)
    assert scores["nmf"].top_share >= scores["ewma"].top_share
    assert scores["nmf"].error < scores["ewma"].error
    assert [score.top_share for score in scores.values()] == pytest.approx(documented, abs=0.001)


@pytest.mark.parametrize("tastes", [1, 4, 10])
def test_nmf_is_at_least_level_however_local_the_tastes(tastes):
    scores = compare(*drifting(100, tastes), {"nmf": Nmf(), "ewma": Ewma()}, scored=SCORED)
    assert scores["nmf"].top_share >= scores["ewma"].top_share
    assert scores["nmf"].error < scores["ewma"].error
    assert scores["nmf"].scale == pytest.approx(1, abs=0.1)


def learnt(*guesses, **demand):
    nmf = Nmf()
    list(at_first_site(nmf, *drifting(101, **demand)))
    return sum(nmf.weights[guess] for guess in guesses)


def test_an_item_that_jumps_is_followed_at_once_and_a_steady_one_is_averaged():
    log = RequestLog()
    for slot in range(20):
        count = [1000, 90 + slot % 2 * 20, 400 if slot < 18 else 10, 10 if slot < 18 else 400]
        log.record(slot, KEYS, Requests(*ints([[0] * 4, [0] * 4, range(4), count])))
    plain, since_jump = (1510 * shares.count for shares in long_run_shares(log))
    assert plain == pytest.approx([1000, 100, 361, 49])
    assert since_jump == pytest.approx([1000, 100, 10, 400], rel=0.03)


def test_pooling_learns_to_hold_back():
    assert learnt("pool", "pool, last slot", tastes=1) > 0.5
    assert learnt("pool", "pool, last slot", tastes=10) < 0.05


def test_the_factors_gain_weight_where_users_differ():
    assert learnt("factors", tastes=3, zones=12, by="zone") > 0.5
    assert learnt("factors", tastes=1, zones=12) < 0.1


@pytest.mark.parametrize("forecaster", [Nmf, Ewma, Last])
def test_steady_demand_is_forecast_in_full_from_the_second_slot(forecaster):
    world = make_world([1], [], [[0], [0]], [1, 1])
    steady = Requests(*ints([[0, 0, 1, 1], [0, 0, 1, 1], [0, 1, 0, 1], [60, 30, 20, 10]]))
    nothing, *later = at_first_site(forecaster(), world, Listed([steady] * 8))
    assert not len(nothing)
    for forecast in later:
        assert forecast.count == pytest.approx([60, 20, 30, 10], rel=0.03)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([0, 0.85, 1]), st.sampled_from([0, 0.1, 1]))
def test_neither_checkpoints_nor_the_bytes_of_keys_change_a_forecast(seed, decay, empty):
    world = random_world(seed, items=9)
    workload = random_workload(world, seed, slots=6, rows=seed % 40)
    plain = at_first_site(Nmf(decay=decay, empty=empty), world, workload)
    other = at_first_site(Nmf(decay=decay, empty=empty), world, workload, KEYS[::-1], True)
    for forecast, same in zip(plain, other, strict=True):
        assert pack_state(forecast) == pack_state(same)
        Neighbourhood(world, 0).check(forecast)
        assert (np.diff(forecast.item << 32 | forecast.zone) > 0).all()
        assert (forecast.count == forecast.count.astype(np.float32)).all()


def test_merging_small_cells_keeps_each_item_s_total(monkeypatch):
    demand = drifting(102, tastes=1, zones=60, slots=2)
    *_, merged = at_first_site(Nmf(), *demand)
    monkeypatch.setattr("edgeflock.agents.forecast.nmf._CELLS", 10**9)
    *_, whole = at_first_site(Nmf(), *demand)
    assert len(merged) < 1024 + 128 < len(whole) / 5
    assert merged.by_item()[1] == pytest.approx(whole.by_item()[1], rel=1e-5)


def test_the_shortlist_fills_the_room_in_reach_by_count_and_by_count_for_size():
    world = make_world([10, 990, 10**6], [(0, 1)], [[0]], [5] * 500 + [1] * 1500)
    count = np.linspace(3, 1, 2000)
    listed = shortlist(np.arange(2000), count, Neighbourhood(world, 0))
    assert listed.nonzero()[0].tolist() == [*range(200), *range(500, 1500)]


def test_sites_go_on_forecasting_when_totals_are_lost_or_a_site_is_down():
    world, workload = drifting(103, tastes=1, items=60, requests=100, slots=8)
    world = world.with_capacity(np.full(10, 1.0))
    faults = Fault("message-loss", 2, 8), Fault("site-down", 3, 5, sites=(0,), keep_cache=True)
    whole, broken = (
        play(world, workload, {"dca": Dca()}, forecaster=Nmf(), faults=some)["dca"][-1].measures
        for some in ((), faults)
    )
    assert broken["hits"] > 0.3 * whole["hits"] > 0


def test_a_forecaster_of_one_s_own_may_pool_with_a_plain_list_of_partners():
    class Borrows(Last):
        def partners(self, neighbourhood):
            return [1 - neighbourhood.site]

        def share(self, log):
            return Totals(*log.last.by_item())

        def predict(self, log, pooled, neighbourhood):
            [totals] = pooled.values()
            return Demand.of([neighbourhood.site] * len(totals.item), totals.item, totals.count)

    world = make_world([1, 1], [(0, 1, 9, 9)], [[0], [1]], [1, 1])
    slots = Listed([Requests(*ints([[0, 1], [0, 1], [0, 1], [50, 50]]))] * 2)
    _, turn = play(world, slots, {"dca": Dca()}, forecaster=Borrows())["dca"]
    assert turn.held.item.tolist() == [1, 0]


def test_the_measures_on_a_worked_example():
    world = make_world([1], [], [[0]], [1] * 20)
    counts = [[60, 40], [30, 70]]
    slots = Listed(Requests(*ints([[0, 0], [0, 0], [0, 1], count])) for count in counts)
    scores = compare(world, slots, {"last": Last()})
    assert scores["last"][:3] == pytest.approx((0.3, (1800 / 5800) ** 0.5, 1))
    assert scores[PERFECT][:3] == (0.7, 0, 1)
