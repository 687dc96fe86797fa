import json
from collections import defaultdict
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import pdist

import edgeflock
from edgeflock.report import write_report
from edgeflock.report.map import frames
from edgeflock.report.map.layout import SIDE, layout
from support.reports import Page, crowded_run, small_city


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return edgeflock.run(small_city(), ["lru", "mfu"], engine="inline", out=out)


@pytest.mark.parametrize("thin", [False, True])
def test_frames_equal_a_replay_of_the_placements(result, monkeypatch, thin):
    if thin:
        for name, value in {"MAP_SLOTS": 3, "MOST_CHANGES": 60, "PIECE_BYTES": 500}.items():
            monkeypatch.setattr(frames, name, value)
    network = json.loads((result.folder / "network.json").read_text())
    sites, items, labels = network["sites"]["id"], network["items"]["id"], ["lru", "mfu"]
    size = dict(zip(items, network["items"]["size"], strict=True))
    found = frames.read_frames(result.folder, network, labels, 6)
    assert found.slots.tolist() == ([0, 2, 5] if thin else list(range(6)))
    assert bool(found.unnamed) == thin
    assert 0 < len(found.changes) <= frames.MOST_CHANGES

    load = {row[:2]: row[2] for row in pl.read_csv(result.folder / "load.csv").rows()}
    named, shown = [items[item] for item in found.named], defaultdict(set)
    rows = result.placements.rows()
    for cell, (label, slot, site) in enumerate(product(labels, found.slots, sites)):
        held = set()
        for policy, when, where, item, action in rows:
            if (policy, where) == (label, site) and when <= slot:
                held.add(item) if action == "add" else held.remove(item)
        shown[label, site] ^= {named[item] for at, item in found.changes if at == cell}
        assert shown[label, site] == held & set(named)
        assert found.count.flat[cell] == len(held)
        assert found.used.flat[cell] == pytest.approx(sum(size[item] for item in held))
        assert found.load.flat[cell % found.load.size] == load.get((slot, site), 0)


def test_a_page_of_3000_sites_and_thousands_of_slots_is_small_and_says_what_it_left_out(tmp_path):
    crowded_run(tmp_path, changes=400_000)
    [page] = write_report(tmp_path)
    assert page.stat().st_size < 10e6
    text = Page(tmp_path).text
    assert "The slider has 8 of the 2,000 slots" in text
    assert "Each point stands for 10 slots" in text
    assert "only counted" in text


def places(position, links=()):
    return layout(position, *np.array(links, int).reshape(-1, 2).T)


@pytest.mark.parametrize("sites", [2, 9, 60, 600])
@pytest.mark.parametrize("shape", ["ring", "star", "pairs", "unlinked"])
def test_sites_without_coordinates_stand_apart(sites, shape):
    links = {
        "ring": [(site, (site + 1) % sites) for site in range(sites)],
        "star": [(0, site) for site in range(1, sites)],
        "pairs": [(site - 1, site) for site in range(1, sites, 2)],
        "unlinked": [],
    }[shape]
    found = places([None] * sites, links)
    assert (found.min(), found.max()) == pytest.approx((0, SIDE))
    assert pdist(found).min() > 20


def test_linked_sites_are_laid_out_near_each_other():
    ring = np.random.default_rng(1).permutation(30)
    found = places([None] * 30, list(zip(ring, np.roll(ring, 1), strict=True)))[ring]
    assert np.hypot(*(found - np.roll(found, 1, axis=0)).T).max() < SIDE / 7


def test_north_is_up_and_the_date_line_is_no_edge():
    found = places([[0, 179], [0, -179], [1, 180]])
    assert found == pytest.approx(np.array([[0, 500], [1000, 500], [500, 0]]), abs=1)


def test_a_site_without_coordinates_joins_its_neighbour():
    found = places([[0, 0], [0, 1], None, None], [(1, 2)])
    assert 0 < np.hypot(*(found[2] - found[1])) < SIDE / 10
    assert found[3, 1] > found[:3, 1].max()
