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


PAIRS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
CITIES = ["New York", "Los Angeles", "St. Louis", "Salt Lake City"]
LISTS = {
    "aligned": ("", "{a:<18}{b:<18}{w}", CITIES),
    "arrows": ("", "{a} -> {b} {w}", CITIES),
    "dashes": ("", "{a} -- {b}", ["rack 1", "rack 2", "rack 3", "rack 4"]),
    "networkx": ("", "{a} {b} {{'weight': {w}}}", "abcd"),
    "units and comments": ("", "{a} {b} {w}ms # leased", "abcd"),
    "numbers with commas": ("", "{a},{b},{w}", "1234"),
    "counts first": ("4 5\n", "{a} {b}", "0123"),
    "counts first, like Inet's": ("4 5\n", "{a} {b} {w}", "0123"),
    "names like headings": ("", "{a} {b}", ["source", "target", "node", "id"]),
    "headings in pairs": ("id,Router A,Router Z,latency\n", "{a}{b},{a},{b},{w}", "abcd"),
    "from and to": ("from_site,to_site,capacity\n", "{a},{b},10", "abcd"),
    "CAIDA's long preamble": ("# source\n" * 250, "{a}|{b}|-1|bgp", "1234"),
    "CAIDA Ark": ("T\t1\t2\nI\t1\t9\t1\t0\n", "D\t{a}\t{b}\t0\t3", "1234"),
    "a long preamble": ("# source\n" * 250, "{a} {b}", "1234"),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_of_links_in_any_usual_form(tmp_path, name):
    head, form, names = LISTS[name]
    lines = [form.format(a=names[a], b=names[b], w=at + 1.5) for at, (a, b) in enumerate(PAIRS)]
    scenario = made(tmp_path, sites=head + "\n".join(lines))
    assert links(scenario) == sorted(tuple(sorted((names[a], names[b]))) for a, b in PAIRS)
    latencies = [1.5, 2.5, 3.5, 4.5, 5.5] if "{w}" in form else [1] * 5
    assert scenario.world.network.latency.tolist() == latencies


def test_a_star_has_no_name_at_both_ends(tmp_path):
    star = "Paris,+France Lyon,+France\nParis,+France Nice,+France\n"
    assert made(tmp_path, sites=star).world.sites == 3


def test_numbers_that_cannot_be_told_apart_are_not_used(tmp_path):
    scenario = made(tmp_path, sites="a b 3 100\nb c 4 100\n")
    assert set(scenario.world.network.latency) == {1} and "several numbers" in scenario.warnings[0]


@pytest.mark.parametrize("table", ["1,2\n2,2\n3,1\n", "a,eu\nb,eu\n", "1.5,2.5\n1.5,3.5\n"])
def test_what_may_be_a_table_of_sites_is_not_taken_for_links(tmp_path, table):
    assert "no column is headed" in refusal(made, tmp_path, sites=table)
