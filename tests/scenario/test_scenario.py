"""Settings, faults, fingerprints, recipes, and scenarios made in Python."""

import pickle
import shutil
from dataclasses import fields

import networkx as nx
import numpy as np
import polars as pl
import pytest

from edgeflock.model.scoring.objective import Objective
from edgeflock.scenario import build, load
from edgeflock.scenario.keys.settings import FaultSettings, File, Settings
from support.places import FOUR_SITES, TOP
from support.scenarios import covers, links, refusal, rows


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("network.capcity=3", "network.capcity: there is no such key. Did you mean 'capacity'?"),
        ("netwrk.sites=3", "Did you mean 'network'?"),
        ("run.gamma=1", "run.gamma: there is no such key. It belongs in [objective]."),
        ("network.sites=0", "network.sites: 0 cannot be used"),
        ("network.sites=true", "network.sites: True cannot be used"),
        ("network.sites=gone.csv", "network.sites: there is no file 'gone.csv'"),
        ("network.capacity=-1", "network.capacity: -1 cannot be used"),
        ("network.capacity=3 buckets", '"160MiB"'),
        ("network.capacity=[5, 1]", "Swap them"),
        ("network.capacity={meen = 3}", "Did you mean 'mean'?"),
        ("network.links=67", "66 links at most"),
        ("network.site_sample=13", "only 12"),
        ("workload.size=-1", "workload.size: -1 cannot be used"),
        ("workload.size=[0, 3]", "above 0"),
        ("workload.active=2", "within 0 to 1"),
        ("workload.slot_length=soon", '"1h"'),
        ("objective.gamma=nan", "finite"),
        ("objective.cloud_cost=-1", "objective.cloud_cost: -1 cannot be used"),
        ("objective.size_unit=0", "above 0"),
        ("objective.name=revenu", "Did you mean 'revenue'?"),
        ("run.demand=psychic", "'forecast' or 'observed'"),
        ("seed", "table.key=value"),
        ("network=3", "a table of keys"),
        ("faults.0.start=1", "[[faults]]"),
        ('faults=[{kind="fire"}]', "faults.0.kind"),
        ('faults=[{kind="site-down"}]', "either sites or share"),
        ('faults=[{kind="site-down", sites=["s111"]}]', "no site 's111'. Did you mean 's11'?"),
        ('faults=[{kind="link-down", links=[["s0", "s0"]]}]', "no link joins"),
        ('faults=[{kind="coordinator-down", rate=0.5}]', "faults.0.rate"),
        ('faults=[{kind="coordinator-down", start=3, end=3}]', "more than 3"),
    ],
)
def test_a_mistake_is_named_with_its_cure(override, said):
    assert said in refusal(load, "city", [override])


def test_unknown_scenarios_and_absent_data():
    assert "Did you mean 'city'?" in refusal(load, "citty")
    assert "no such file" in refusal(load, "absent.toml")
    assert "no such folder" in refusal(load, "city", data="absent")
    assert "github.com/swinedge/eua-dataset" in refusal(load, "paper-medc")


def test_every_price_is_a_key():
    prices = {field.name: 7 for field in fields(Objective) if field.type is float}
    assert build(objective=prices).world.objective == Objective(**prices)


def test_the_manual_has_every_key():
    manual = (TOP / "docs" / "scenarios.md").read_text()
    tables = [field.annotation for name, field in Settings.model_fields.items() if name != "faults"]
    keys = {key for table in (*tables, FaultSettings, File) for key in table.model_fields}
    assert {key for key in keys if f"`{key}`" not in manual} == set()


def test_four_sites():
    scenario = load(FOUR_SITES)
    assert scenario.world.network.capacity.tolist() == [3, 2, 3, 1]
    assert links(scenario) == [("s0", "s1"), ("s1", "s2"), ("s2", "s3")]
    assert rows(scenario)[:2] == [(0, 0, "d2", 7), (0, 1, "d2", 2)]
    assert covers(scenario)[:2] == [["s0"], ["s0", "s1"]]
    assert (scenario.warnings, scenario.slot_seconds, scenario.name) == ((), None, "four-sites")


def test_faults_by_name_and_by_share():
    named = [
        {"kind": "site-down", "sites": ["s1"], "start": 1, "keep_cache": True},
        {"kind": "link-down", "links": [["s2", "s1"]], "end": 2},
    ]
    site, link = build(network={"sites": FOUR_SITES / "links.csv"}, faults=named).faults
    assert (site.sites, site.start, site.end, site.keep_cache) == ((1,), 1, 20, True)
    assert (link.links, link.start, link.end) == ((1,), 0, 2)
    for seed in range(5):
        outage = load("outage", ["network.sites=60", "faults.1.share=0.25"], seed=seed)
        parted = [f"s{site}" for site in outage.faults[1].sites]
        assert len(parted) == 15 and nx.is_connected(nx.Graph(links(outage)).subgraph(parted))


def test_the_fingerprint_follows_content_and_not_paths(tmp_path):
    shutil.copytree(FOUR_SITES, moved := tmp_path / "moved")
    (moved / "items.csv").rename(moved / "other.csv")
    original, renamed = load(FOUR_SITES), ["workload.items=other.csv"]
    assert load(moved, renamed).fingerprint == original.fingerprint
    assert original.changed(seed=5).fingerprint != original.fingerprint
    (moved / "other.csv").write_text("id,size\nd0,1\nd1,2\nd2,2\n")
    assert load(moved, renamed).fingerprint != original.fingerprint


def test_resolved_settings_make_the_same_scenario():
    scenario = build(network={"sites": 7}, faults=[{"kind": "partition", "share": 0.5}])
    again = build(**scenario.settings.model_dump(mode="json"))
    assert (again.fingerprint, again.faults) == (scenario.fingerprint, scenario.faults)
    assert rows(again) == rows(scenario)


def test_a_packed_recipe_needs_no_files(tmp_path):
    shutil.copytree(FOUR_SITES, tmp_path / "gone")
    scenario = load(tmp_path / "gone")
    carried = pickle.dumps(scenario.recipe.packed())
    shutil.rmtree(tmp_path / "gone")
    remade = pickle.loads(carried).make(["objective.gamma=1"], 4)
    assert remade.fingerprint == scenario.changed(["objective.gamma=1"], 4).fingerprint
    assert (rows(remade), remade.world.objective.gamma) == (rows(scenario), 1)


@pytest.mark.parametrize("below", ["", "eua", "eua-dataset"])
@pytest.mark.parametrize("folders", [("", ""), ("edge-servers", "users")])
def test_data_may_be_laid_out_in_several_ways(tmp_path, below, folders):
    names = ("site-optus-melbCBD.csv", "users-melbcbd-generated.csv")
    for folder, name in zip(folders, names, strict=True):
        (tmp_path / below / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / below / folder / name).write_text(
            "LATITUDE,LONGITUDE\n" + "-37.8,144.9\n" * 300
        )
    scenario = load("paper-medc", data=tmp_path)
    assert (scenario.world.sites, scenario.users, len(links(scenario))) == (10, 200, 10)


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("objective.cloud_cost=1000", "No placement can pay"),
        ("network.capacity=0.5", "No item fits"),
        ("workload.per_user=3", "workload.per_user has no effect"),
        ('faults=[{kind="coordinator-down", start=99}]', "after the last one"),
    ],
)
def test_warnings(override, said):
    assert load("city").warnings == ()
    assert said in load("city", [override]).warnings[0]


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_a_graph_and_data_frames(library):
    graph = nx.Graph()
    graph.add_node("<script>", capacity=np.int64(3), host="rack-1", label="ignored")
    graph.add_edge("<script>", 7, latency=0.5)
    times = np.array(["2024-01-01T02:00", "2024-01-01T00:00"], "datetime64[us]")
    requests = {
        "time": times,
        "item": ["=1+1", "007"],
        "site": ["7", "<script>"],
        "user": [1.0, None],
    }
    scenario = build(
        network={"sites": graph, "capacity": np.float64(9)},
        workload={
            "requests": pytest.importorskip(library).DataFrame(requests),
            "slot_length": "1h",
        },
    )
    network = scenario.world.network
    assert (network.names, network.host) == (("<script>", "7"), ("rack-1", ""))
    assert (network.capacity.tolist(), network.latency.tolist()) == ([3, 9], [0.5])
    assert [(row[0], row[2]) for row in rows(scenario)] == [(0, "007"), (2, "=1+1")]
    assert covers(scenario, 2) == [["7"]]
    assert pickle.loads(pickle.dumps(scenario.recipe)).make().fingerprint == scenario.fingerprint


def test_a_fault_in_a_frame_is_named_with_its_row():
    items = pl.DataFrame({"id": ["a", "b"], "size": [1, -1]})
    assert "<workload.items frame>, row 2" in refusal(build, workload={"items": items})


def test_times_may_be_durations():
    requests = pl.DataFrame({"time": [0, 7_200_000], "item": "a"}).cast({"time": pl.Duration("ms")})
    scenario = build(workload={"requests": requests, "slot_length": "1h"})
    assert [row[0] for row in rows(scenario)] == [0, 2]
