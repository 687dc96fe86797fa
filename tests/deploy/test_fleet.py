"""Sites that stand alone, on hosts of their own, through failures, an upgrade and purges."""

import http.client
import signal
from itertools import count

import pytest

from support import chaos
from support.fleet import Load, hosts, version_in
from support.hosts import why_not
from support.serving import NGINX, nginx
from support.waiting import wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(bool(why_not()), reason=why_not() or "")]
SITES = "a", "b", "c"
_unused = count()


def shares(fleet, holder, asker):
    """Whether an item that is new to the fleet goes from the one to the other."""
    fleet.get(holder, path := f"/new/{next(_unused)}-100")
    fleet.get(holder, path)
    return fleet.get(asker, path)[1] == "peer"


def slots_planned(fleet, name):
    return fleet.metrics(name)['slots_total{outcome="planned"}']


def test_no_request_to_another_site_fails_whatever_befalls_one_process(tmp_path):
    names = [*SITES, "coordinator"]
    with hosts(tmp_path, names, "central-cache", slot="500ms", capacity="2500kB") as fleet:
        fleet.start(*names)
        with Load(fleet.connect, SITES, chaos.PATHS) as load:
            for victim in ("a", "coordinator"):
                others = [name for name in names if name != victim]
                for befall, mend in (
                    (lambda v: fleet.kill(v), fleet.start),
                    (
                        lambda v: fleet.signal(v, signal.SIGSTOP),
                        lambda v: fleet.signal(v, signal.SIGCONT),
                    ),
                    (lambda v, others=others: fleet.part(v, *others), lambda _: fleet.heal()),
                ):
                    wait_until(fleet.all_linked)
                    load.wait_for(20)
                    load.lose(victim)
                    befall(victim)
                    down = f'peer_state{{peer="{victim}",state="down"}}'
                    wait_until(lambda down=down: fleet.metrics("b").get(down))
                    planned = slots_planned(fleet, "b")
                    wait_until(lambda planned=planned: slots_planned(fleet, "b") > planned)
                    mend(victim)
                    if victim in SITES:
                        load.regain(victim)
                        wait_until(lambda: shares(fleet, "a", "b") and shares(fleet, "c", "a"))
        assert load.faults == []
        assert min(load.seen[source] for source in ("local", "peer", "origin")) > 10
        assert not [name for name in names if "failed" in fleet.said(name)]


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_a_rolling_restart_onto_the_next_build_fails_no_request_and_forgets_nothing(tmp_path):
    kept = [f"/kept/{number}-5000" for number in range(40)]
    with hosts(tmp_path, SITES, slot="500ms") as fleet:
        fleet.start(*SITES)
        for name in SITES:
            for path in kept * 2:
                fleet.get(name, path)
        servers = "".join(f"server {fleet.address[name]}:8080 max_fails=0;" for name in SITES)
        location = "location / { proxy_pass http://sites; }"
        with (
            nginx(
                tmp_path / "n", tmp_path, "", location, f"upstream sites {{ {servers} }}"
            ) as port,
            Load(
                lambda _: http.client.HTTPConnection("127.0.0.1", port, timeout=60),
                ["balancer"],
                chaos.PATHS,
            ) as load,
        ):
            for name in SITES:
                load.wait_for(20)
                fleet.kill(name, how=signal.SIGTERM)
                fleet.start(name, next_build=True)
                # Only the policy's saved state tells it that these are held.
                wait_until(lambda name=name: fleet.metrics(name)["placed_items"] >= len(kept), 60)
                assert {fleet.get(name, path)[1] for path in kept} == {"local"}
                if name == "a":
                    wait_until(lambda: shares(fleet, "a", "b") and shares(fleet, "b", "a"))
                    planned = slots_planned(fleet, "b")
                    wait_until(lambda planned=planned: slots_planned(fleet, "b") > planned + 2)
                    mixed = fleet.metrics("b")
        assert load.faults == []
        assert mixed['ignored_messages_total{reason="unknown"}'] > 0
        assert mixed['ignored_messages_total{reason="refused"}'] == 0
        assert not [name for name in SITES if "afresh" in fleet.said(name)]


@pytest.mark.parametrize("clocks", [{"a": -60}, {"a": 60, "b": -60}], ids=["behind", "ahead"])
def test_a_purge_reaches_a_site_that_was_down_through_a_third(tmp_path, clocks):
    path, other = "/news/1-5000", "/shop/1-5000"
    with hosts(tmp_path, SITES, "lru:cooperate=true") as fleet:
        fleet.clocks = clocks
        fleet.start(*SITES)
        wait_until(fleet.all_linked)
        for name in SITES:
            for each in (path, other):
                fleet.get(name, each)
        fleet.kill("c", how=signal.SIGTERM)
        fleet.origin.versions[path] += 1
        report = fleet.purge("a", url=f"https://www.example{path}")
        assert (report["dropped"], report["pending"]) == ({"a": 1, "b": 1}, ["c"])
        fleet.kill("a", "b")
        fleet.start("b")
        fleet.start("c")
        assert version_in(path, fleet.get("c", path)[2]) == 1
        assert [fleet.get("c", each)[1] for each in (path, other)] == ["local", "local"]
        assert version_in(path, fleet.get("b", path)[2]) == 1


def test_seeded_kills_partitions_and_purges_bring_no_wrong_or_purged_body(tmp_path):
    counts, faults = chaos.play(tmp_path, range(3))
    assert faults == []
    assert min(counts[each] for each in ("kill", "part", "purge", "peer", "local")) > 0
