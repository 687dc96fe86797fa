"""Heavy-tailed sizes, items that rise and fade, and the built-in `cdn` that uses them."""

import numpy as np
import pytest
from scipy import stats

from edgeflock import InputError, build, load


def test_log_normal_sizes_follow_their_distribution():
    size = {"median": "300kB", "sigma": 1.5, "min": 1}
    items = build(workload={"items": 5000, "size": size}).world.items
    assert items.in_bytes
    assert (items.size == np.rint(items.size)).all()
    assert stats.kstest(items.size, stats.lognorm(1.5, scale=300_000).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("size", "complaint"),
    [
        ({"sigma": 2, "min": 1}, "needs a median"),
        ({"median": 3, "mean": 3}, "'mean' is not a key"),
        ({"median": 3, "sigma": "2kB", "min": 1}, "plain number"),
        ({"median": 3, "sigma": 400, "min": 1}, "plain number"),
        ({"median": 3, "sigma": -1, "min": 1}, "workload.size"),
        ({"median": 3}, "a min above 0"),
    ],
)
def test_a_wrong_log_normal_is_refused(size, complaint):
    with pytest.raises(InputError, match=complaint):
        build(workload={"size": size})


@pytest.mark.parametrize("lifetime", [0.5, 4])
def test_ages_at_requests_follow_the_profile_also_within_a_slot(lifetime):
    keys = {"items": 20_000, "requests": 2000, "slots": 6, "popularity": "uniform"}
    workload = build(workload=keys | {"new_items": 1, "lifetime": lifetime}).workload
    # With so many items the rate is steady, so a request's place in its slot tells its time.
    within = (np.arange(2000) + 0.5) / 2000
    published = workload.releases.published
    age = np.concatenate(
        [slot + within - published[workload.requests(slot).item] for slot in range(6)]
    )
    assert age.min() > -0.03
    assert stats.kstest(age, stats.gamma(2, scale=lifetime / 2).cdf).statistic < 0.02


def test_new_items_get_their_share_of_the_requests():
    keys = {"items": 20_000, "requests": 20_000, "popularity": "uniform", "new_items": 0.3}
    workload = build(workload=keys).workload
    new = ~np.isnan(workload.releases.published[workload.requests(10).item])
    assert new.mean() == pytest.approx(0.3, abs=0.02)


def test_an_item_is_not_asked_for_before_it_is_published():
    workload = build(workload={"items": 1, "slots": 200, "new_items": 1, "lifetime": 1}).workload
    (published,) = workload.releases.published
    first = next(slot for slot in range(200) if len(workload.requests(slot)))
    assert 0 < first == int(published)


def test_cdn_is_heavy_tailed_regional_and_changing():
    cdn = load("cdn")
    assert not cdn.warnings
    size, workload = np.sort(cdn.world.items.size), cdn.workload
    assert size[-len(size) // 10 :].sum() > size.sum() / 2

    def favourites(slot, district):
        requests = workload.requests(slot)
        item = requests.item[workload.district[requests.user] == district]
        return set(np.argsort(-np.bincount(item))[:20].tolist())

    soon = len(favourites(10, 0) & favourites(11, 0))
    assert soon > len(favourites(10, 0) & favourites(23, 0))
    assert soon > len(favourites(10, 0) & favourites(11, 1))
    assert (workload.requests(3).item == load("cdn").workload.requests(3).item).all()
