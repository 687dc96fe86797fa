from hypothesis import given
from hypothesis import strategies as st

from edgeflock.coordinator.policies.aedc import Aedc
from edgeflock.coordinator.policies.rcc import Rcc
from support import slow
from support.optima import holdings, measure, random_view, view_of
from support.worlds import make_world


def test_rcc_serves_the_many_far_away_and_aedc_the_few_nearby():
    world = make_world([1, 0, 0], [(0, 1), (1, 2)], [[0], [2]], [1, 1])
    view = view_of(world, [[3, 0], [0, 4]])
    assert holdings(Rcc().place(view), world) == [[1], [], []]
    assert holdings(Aedc().place(view), world) == [[0], [], []]


def test_aedc_ignores_size():
    world = make_world([2], [], [[0]], [2, 1, 1])
    assert holdings(Aedc().place(view_of(world, [[5, 4, 4]])), world) == [[0]]


@given(st.integers(0, 10**6))
def test_rcc_equals_a_plain_greedy_on_hits_then_benefit(seed):
    view = random_view(seed)
    world, held = view.world, set()
    view.demand.count[:] = view.demand.count.round() + 1
    room = world.network.capacity.copy()

    def worth(pairs):
        measures = measure(view, pairs)
        return measures.hits, measures.benefit

    while True:
        pairs = [
            (s, i) for s in range(world.sites) for i in range(3) if world.items.size[i] <= room[s]
        ]
        best = max(pairs, key=lambda pair: worth(held | {pair}), default=None)
        if best is None or worth(held | {best}) == worth(held):
            break
        held.add(best)
        room[best[0]] -= world.items.size[best[1]]
    assert slow.pairs(Rcc().place(view)) == held
