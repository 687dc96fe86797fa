"""The manual's scenarios, and every public data file, load and run."""

import re

import pytest

from edgeflock.scenario import build, load
from edgeflock.study.run import run
from support.places import DATA, TOP, needs_data
from support.scenarios import links

pytestmark = needs_data

EXAMPLES = re.findall(r"```toml\n(.*?)```", (TOP / "docs" / "inputs.md").read_text(), re.DOTALL)


def total(scenario):
    workload = scenario.workload
    return sum(workload.requests(slot).count.sum() for slot in range(workload.slots))


@pytest.mark.parametrize("number", range(len(EXAMPLES)))
def test_each_example_of_the_manual_runs(tmp_path, number):
    (path := tmp_path / "example.toml").write_text(EXAMPLES[number])
    scenario = load(path, ["workload.slots=2", "run.authenticate=false"], DATA)
    assert not [warning for warning in scenario.warnings if re.search("No |no effect", warning)]
    totals = run(scenario, ["lru"], engine="inline", out=None).summary["policies"]["lru"]
    assert totals["requests"] == total(scenario) > 0


@pytest.mark.parametrize(
    ("name", "sites"),
    [("Cogentco", 197), ("DeutscheTelekom", 39), ("Garr201201", 61), ("Geant2012", 40)],
)
def test_both_forms_of_a_zoo_graph_agree(name, sites):
    gml, xml = (build(network={"sites": name + end}, data=DATA) for end in (".gml", ".graphml"))
    assert gml.world.sites == sites
    assert (gml.world.network.names, links(gml)) == (xml.world.network.names, links(xml))


@pytest.mark.parametrize(
    ("file", "requests", "users", "items"),
    [
        ("wc_day6_1_sample.csv.gz", 200_000, 17_506, 2_731),
        ("ratings.csv", 100_836, 610, 9_724),
        ("cloudPhysicsIO.oracleGeneral.bin", 113_872, 10, 48_974),
    ],
)
def test_every_row_of_a_log_is_read(file, requests, users, items):
    scenario = build(workload={"requests": file, "statuses": []}, data=DATA)
    assert (total(scenario), scenario.users, len(scenario.world.items)) == (requests, users, items)
