from edgeflock.agents.policies.dca import Dca
from edgeflock.model.demand import Demand
from support import slow
from support.rounds import InMemorySites
from support.worlds import make_world


def test_a_worked_example():
    # Two linked sites with room for one item, each covering a zone. A request earns 2 at its own
    # site and 1 at the other. A transfer costs 4 from the origin and 1 from the other site.
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1, 1], gamma=1, cloud_cost=4, link_cost=1)
    table = InMemorySites(world, Dca())

    # Item 0 is worth 2·5 + 1 − 4 = 7 to site 0, and 5 + 2·1 − 4 = 3 to site 1.
    # Item 1 is worth 2·1 + 2 − 4 = 0 to site 0, and 1 + 2·2 − 4 = 1 to site 1. Both take item 0.
    demand = Demand.of([0, 1, 0, 1], [0, 0, 1, 1], [5, 1, 1, 2])
    assert len(table.play(demand)) == 2
    assert slow.pairs(table.held) == {(0, 0), (1, 0)}

    # Beside site 0's copy, item 0 adds only 1 at site 1, where item 1 is now worth 1 + 2·3 − 4.
    table.play(Demand.of([0, 1, 0, 1], [0, 0, 1, 1], [5, 1, 1, 3]))
    assert slow.pairs(table.held) == {(0, 0), (1, 1)}

    # Two requests at site 0 earn 2 more from its own copy, and site 1 supplies it for 1.
    table.play(Demand.of([0], [1], [2]))
    assert slow.pairs(table.held) == {(0, 1), (1, 1)}


def test_it_keeps_the_better_of_its_two_fills():
    world = make_world([4], [], [[0]], [4, 1, 2], cloud_cost=0)
    for count, held in [([10, 4, 1], [0]), ([10, 4, 7], [1, 2])]:
        table = InMemorySites(world, Dca())
        table.play(Demand.of([0, 0, 0], [0, 1, 2], count))
        assert table.held.item.tolist() == held
