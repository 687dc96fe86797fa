"""Lists of links with odd names, and the maps of topology generators."""

from pathlib import Path

import pytest

from support.scenarios import links, made, refusal

MAPS = Path(__file__).parent / "cases" / "maps"
NAMES = [
    ("Paris,+France12", "Lyon,+France7", "New+York,+NY1"),
    ("a;1", "b;2", "c;3"),
    ("2001:db8::1", "2001:db8::2", "2001:db8::3"),
    ("AS1|x", "AS2|y", "AS3|z"),
    ("7", "core-1", "9"),
    ("core-1", "7", "9"),
    ("O'Hare", "Zürich", "東京"),
]


@pytest.mark.parametrize("names", NAMES, ids=lambda names: names[0])
def test_a_list_of_links_with_odd_names(tmp_path, names):
    a, b, c = names
    for gap, end in ((" ", ""), ("\t", "\t2.5")):
        scenario = made(tmp_path, sites=f"{a}{gap}{b}{end}\n{b}{gap}{c}{end}\n{c}{gap}{a}{end}\n")
        assert scenario.world.network.names == names and len(links(scenario)) == 3


@pytest.mark.parametrize(
    ("case", "latencies"),
    [("brite", {1, 2, 3, 4, 5}), ("inet", {1}), ("caida-relationships", {1})],
)
def test_only_a_delay_is_taken_for_a_latency(tmp_path, case, latencies):
    scenario = made(tmp_path, sites=(MAPS / case / "map.txt").read_text())
    assert set(scenario.world.network.latency) == latencies


@pytest.mark.parametrize("case", ["brite", "inet"])
def test_a_map_that_is_cut_off(tmp_path, case):
    cut = (MAPS / case / "map.txt").read_text().strip().rpartition("\n")[0]
    assert "states 5 and 6" in refusal(made, tmp_path, sites=cut)


def test_rocketfuels_routers_in_other_networks_are_not_sites(tmp_path):
    routers = "1 @A + bb (1) &1 -> <2> {-9} =a r0\n2 @B (1) -> <1> =b! r1\n-9 =outside r1\n"
    assert links(made(tmp_path, sites=routers)) == [("1", "2")]


def test_a_site_without_a_position_is_named(tmp_path):
    assert "'b' has no position" in made(tmp_path, sites="id,lat,lon\na,1,2\nb,,\n").warnings[0]
    assert "longitude of 'b'" in refusal(made, tmp_path, sites="id,lat,lon\na,1,2\nb,1,\n")
