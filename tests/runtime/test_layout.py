from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.runtime.layout import Machine, lay_out
from support.worlds import make_world


def line(sites):
    """Sites in a line, numbered out of order."""
    order = np.random.default_rng(0).permutation(sites)
    return make_world([1] * sites, list(pairwise(order)), [], [1]).network


@pytest.mark.parametrize(
    ("sites", "asked", "actors"), [(16, None, 16), (17, None, 2), (17, 5, 5), (3, 9, 3)]
)
def test_sites_are_packed_past_sixteen_unless_told_otherwise(sites, asked, actors):
    assert len(lay_out(line(sites), [Machine("a", 2, "")], asked)) == actors


def test_machines_get_neighbouring_sites_by_their_cores():
    network = line(120)
    shares = lay_out(network, [Machine("a", 1, ""), Machine("b", 0, ""), Machine("c", 2, "")])
    assert [(share.node, len(share.sites)) for share in shares] == [("a", 40), ("c", 40), ("c", 40)]
    actor = np.empty(120, int)
    for number, share in enumerate(shares):
        actor[share.sites] = number
    assert (actor[network.source] != actor[network.target]).sum() == 2


@given(st.lists(st.sampled_from(["", "", "x", "y"]), min_size=1), st.none() | st.integers(1, 50))
def test_every_site_has_one_actor_on_the_machine_that_it_names(hosts, actors):
    network = replace(line(len(hosts)), host=tuple(hosts))
    cluster = [Machine("x", 2, "x"), Machine("y", 0, "y"), Machine("z", 3, "")]
    shares = lay_out(network, cluster, actors)
    assert sorted(site for share in shares for site in share.sites) == list(range(len(hosts)))
    for share in shares:
        assert len(share.sites)
        assert {hosts[site] for site in share.sites} <= {"", share.node}
