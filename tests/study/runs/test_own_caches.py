"""A decentralized cache and a forecaster of one's own, and what comes back after a run."""

import runpy
from collections import OrderedDict

import networkx as nx
import polars as pl
import pytest

import edgeflock
from edgeflock import CachePolicy, Floats, Forecaster, Ints, Message, SitePolicy, Wait
from support.places import TOP

GOSSIP = f"{TOP}/examples/gossip.py:Gossip"


class Note(Message):
    items: Ints


class Lru(CachePolicy):
    def __init__(self):
        self.order, self.seen = OrderedDict(), []

    def hit(self, item):
        self.order.move_to_end(item)

    def filled(self, item, size):
        self.order[item] = size

    def evicted(self, item):
        del self.order[item]

    def victim(self):
        return next(iter(self.order))


def pair_of_sites(*requests):
    """Two linked sites with room for two of the items a to d. A request is slot, site, item."""
    return edgeflock.build(
        network={"sites": nx.path_graph(["west", "east"]), "capacity": 2},
        workload={
            "items": pl.DataFrame({"id": list("abcd"), "size": 1}),
            "requests": pl.DataFrame(requests, ["slot", "site", "item"], orient="row"),
        },
        objective={"name": "traffic", "cloud_cost": 10, "link_cost": 1},
        run={"authenticate": False},
    )


@pytest.fixture(scope="module")
def town():
    return edgeflock.load("city", ["workload.slots=4", "workload.requests=600"]).changed(
        ["run.authenticate=false", "run.forecaster=ewma"]
    )


def run(scenario, *policies, **options):
    return edgeflock.run(
        scenario, policies, **{"engine": "inline", "keep_policies": True} | options
    )


def with_decide(decide, **options):
    return type("Own", (Lru,), {"decide": decide, **options})()


def test_a_cache_fetches_ahead_what_its_neighbour_holds_and_pays_the_link():
    def decide(self, site):
        self.seen.append((site.held.tolist(), self.number, self.slot, self.clock, self.capacity))
        site.send(site.neighbourhood.linked(), Note(site.held))
        for _, note in (yield):
            site.fetch(note.items)

    scenario = pair_of_sites((0, "west", "c"), (0, "west", "c"), (1, "east", "c"))
    result = run(scenario, with_decide(decide))
    assert result.slots.select("hits", "bill", "messages").rows() == [(1, 10, 2), (1, 1, 2)]
    west, east = result.policies["Own"]
    assert west.seen == [([], 0, 0, 0, 2), ([2], 0, 1, 2, 2)]
    assert (east.seen[1], list(east.order)) == (([], 1, 1, 0, 2), [2])


def test_hold_goes_through_the_hooks_and_only_its_last_choice_is_paid_for():
    def decide(self, site):
        if site.slot == 1 and site.number == 0:
            site.hold([2, 3])
            site.hold([0, 3])

    scenario = pair_of_sites((0, "west", "a"), (0, "west", "b"), (1, "west", "a"), (1, "west", "d"))
    result = run(scenario, with_decide(decide))
    assert result.slots.select("hits", "bill").rows() == [(0, 20), (2, 10)]
    assert list(result.policies["Own"][0].order) == [0, 3]


def test_fetch_evicts_the_policys_victims():
    scenario = pair_of_sites((0, "west", "a"), (0, "west", "b"), (1, "west", "b"))
    result = run(scenario, with_decide(lambda self, site: site.fetch([3] * site.slot)))
    assert list(result.policies["Own"][0].order) == [3, 1]


def test_no_copy_works_beside_a_decide_that_never_sees_its_messages(town):
    def decide(self, site):
        site.send(site.neighbourhood.linked(), Note([]))
        while True:
            self.seen += [type(message).__name__ for _, message in (yield Wait.MESSAGE)]

    result = run(town, with_decide(decide, no_copy=1), "lru:no_copy=1", "lru:cooperate=true")
    own, built_in, copying = result.totals.select("hits", "bill").rows()
    assert own == built_in != copying
    assert {name for cache in result.policies["Own"] for name in cache.seen} == {"Note"}


def test_options_may_be_set_on_the_class_and_own_attributes_keep_their_names(town):
    class Cooperative(CachePolicy):
        cooperate = True

    assert Cooperative().cooperate
    assert not Cooperative(cooperate=False).cooperate
    cache = with_decide(lambda self, site: self.seen.append(len(site.held)), no_copy=1)
    cache.capacity, cache.random, cache.held = "mine", None, set()
    kept = run(town, cache).policies["Own"][0]
    assert (kept.capacity, kept.random, kept.seen[-1] > 0) == ("mine", None, True)


def test_a_cache_that_asks_for_the_demand_gets_what_a_slot_policy_does(town):
    def decide(self, site):
        self.total = site.demand.count.sum()

    slot_policy = type("Slot", (SitePolicy,), {"decide": decide})()
    kept = run(town, with_decide(decide, uses_demand=True), slot_policy).policies
    assert [each.total for each in kept["Own"]] == [each.total for each in kept["Slot"]]
    assert kept["Own"][0].total > 0


def keeps_site(self, site):
    self.site = site


def yields_a_message(self, site):
    yield Note([1])


@pytest.mark.parametrize(
    ("decide", "options", "error"),
    [
        (lambda self, site: len(site.demand), {}, "Set `uses_demand = True`"),
        (lambda self, site: site.hold(range(150)), {}, "overfills site 0"),
        (lambda self, site: site.fetch([150]), {}, "item 150 has no known size"),
        (lambda self, site: site.fetch([1, 2], [1]), {}, "2 items and 1 sizes"),
        (lambda self, site: site.fetch([1]), {"route": "hash"}, "the ring says"),
        (lambda self, site: site.send([-1], Note([])), {}, "numbered from 0"),
        (lambda self, site: [1], {"no_copy": 1}, "decide() returns nothing"),
        (lambda self, site: site.send([1], Note({1})), {}, "such as sorted(items)"),
        (yields_a_message, {}, "yield sends nothing"),
        (keeps_site, {"hit": lambda self, _: self.site.fetch([1])}, "only while decide() runs"),
        (keeps_site, {"start": lambda self, _: None}, "must call super().start"),
    ],
)
def test_what_cannot_take_effect_says_why(town, decide, options, error):
    assert error in run(town, with_decide(decide, **options), "mfu").failures["Own"]


def test_options_that_cannot_take_effect_are_refused_or_warned_of(town):
    for options, error in [
        ({"keep_misses": True}, "keep_misses is for slot policies"),
        ({"hit": yields_a_message}, r"hit\(\) cannot wait"),
        ({"route": "ring"}, "route cannot be"),
        ({"prefetch": True}, "`prefetch` is one of edgeflock's names"),
        ({"admit": keeps_site}, "Did you mean admits"),
    ]:
        with pytest.raises(edgeflock.InputError, match=error):
            run(town, with_decide(None, **options))
    with pytest.raises(AttributeError, match="not in __init__"):
        Lru().capacity  # noqa: B018
    assert "run.forecaster has no effect" in town.changed(["run.demand=observed"]).warnings[0]
    with pytest.warns(UserWarning, match="forecaster has no effect"):
        result = run(town, "lru", forecaster="last", keep_policies=False)
    with pytest.raises(edgeflock.InputError, match="keep_policies=True"):
        result.policies  # noqa: B018


class Weights(Message):
    values: Floats


class Sharing(Forecaster):
    def share(self, log):
        return Weights([len(log.slots), 0.5])

    def partners(self, neighbourhood):
        return neighbourhood.linked()

    def predict(self, log, pooled, neighbourhood):
        self.heard = {sender: message.values.tolist() for sender, message in pooled.items()}
        return log.last


def test_a_forecaster_shares_any_message(town):
    for site, kept in enumerate(run(town, "mfu", forecaster=Sharing()).forecasters):
        linked = town.world.network.adjacent.columns(site).tolist()
        assert kept.heard == {sender: [3, 0.5] for sender in linked}


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"partners": Forecaster.partners}, "nobody is to get it"),
        ({"share": lambda self, log: [1.0]}, "returns a Message or None"),
    ],
)
def test_a_forecaster_whose_message_would_go_nowhere_says_so(town, change, error):
    forecaster = type("Wrong", (Sharing,), change)()
    assert error in run(town, "mfu", forecaster=forecaster).failures["mfu"]


def test_the_federated_example_brings_the_sites_weights_together(town):
    federated = runpy.run_path(str(TOP / "examples" / "federated.py"))["Federated"]
    alone = type("Alone", (federated,), {"partners": lambda self, neighbourhood: []})

    def spread(forecaster):
        kept = run(town, "mfu", forecaster=forecaster).forecasters
        return pl.Series([each.weights[0] for each in kept]).std()

    assert spread(federated()) < spread(alone())


def test_ray_returns_the_same_policy_objects(town, cluster):
    class Central(edgeflock.CentralPolicy):
        def place(self, view):
            self.slot = view.slot
            return {}

    policies = GOSSIP, Central(), Lru()
    inline, on_ray = run(town, *policies), run(town, *policies, engine="ray", actors=2)
    assert [each.asked for each in on_ray.policies[GOSSIP]] == [
        each.asked for each in inline.policies[GOSSIP]
    ]
    assert on_ray.policies["Central"].slot == inline.policies["Central"].slot == 3
    assert type(on_ray.policies["Lru"][0]) is Lru


def test_the_checker_passes_the_gossip_example_on_ray(town, cluster):
    edgeflock.check_policy(GOSSIP, town)


def test_the_checker_finds_sites_that_share_a_process(town, cluster):
    board = {}

    def decide(self, site):
        board[site.number] = site.held
        yield
        site.fetch(board.get(11 - site.number, [])[:1])

    with pytest.raises(AssertionError, match="how sites are packed"):
        edgeflock.check_policy(with_decide(decide), town)


def unseeded(self, site):
    import random

    site.fetch([random.randrange(150)])


def aliased(self, site):
    if site.slot == 0:
        self.same = self.seen
    self.same.append(site.slot)
    site.fetch([len(self.seen)])


def trusting(self, site):
    site.send(linked := site.neighbourhood.linked(), Note([1]))
    site.fetch(dict((yield))[linked[0]].items)


def peeking(self, site):
    site.fetch(self.scenario.workload.requests(site.slot).item[:1])


@pytest.mark.parametrize(
    ("decide", "error"),
    [
        (lambda self, site: 1 / 0, "does not run: in slot 0, ZeroDivisionError"),
        (unseeded, "does not repeat from a seed"),
        (keeps_site, "does not survive a checkpoint"),
        (aliased, "does not survive a checkpoint: slot 1 differs"),
        (trusting, "does not survive lost and late messages"),
        (peeking, "sees the future"),
    ],
)
def test_the_checker_finds_each_fault(town, decide, error):
    with pytest.raises(AssertionError, match=error):
        edgeflock.check_policy(with_decide(decide, scenario=town), town, engine="inline")


def test_the_checker_does_not_pass_a_cache_that_stays_empty(town):
    cache = with_decide(CachePolicy.decide, admits=lambda self, item, size: None)
    with pytest.raises(AssertionError, match="never holds an item"):
        edgeflock.check_policy(cache, town, engine="inline")


def test_a_randomized_cache_with_a_front_store_passes_the_checker(town):
    def victim(self):
        return list(self.order)[(self.random.integers(99) + self.clock) % len(self.order)]

    cache = with_decide(CachePolicy.decide, victim=victim, route="hash", front=0.5)
    edgeflock.check_policy(cache, town, engine="inline")
