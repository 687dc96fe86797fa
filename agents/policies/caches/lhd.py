"""The policy `lhd`: evicts by least hit density.

An item's hit density is the hits that it can still be expected to bring, over the space and time
that it will take. Items are classed by how old they were at their last hit. For each class, two
histograms count the ages at which items were hit and were evicted, and from time to time `_learn`
turns those into a density for each age and lets them fade. To evict, it samples 64 held items and
takes the one of least density for its size.
"""

import math

from edgeflock.agents.policies.caches import table as t
from edgeflock.agents.policies.caches.base import CompiledCache
from edgeflock.agents.policies.caches.store import algorithm
from edgeflock.agents.policies.caches.table import EntryTable
from edgeflock.model.kernel import inner_kernel

# Ages count the site's requests, in bins that each are a third of an octave wide.
_CLASSES, _AGES, _BINS_AN_OCTAVE = 16, 96, 3
_HITS, _EVICTIONS, _DENSITY = (n * _CLASSES * _AGES for n in range(3))
_SAMPLE, _DECAY, _LEAST_PERIOD = 64, 0.9, 1000
_RANDOM, _LEARNED_AT = t.OWN + 1, t.OWN + 2


@inner_kernel
def _age_bin(table: EntryTable, entry: int) -> int:
    age = table.counter[t.CLOCK] - table.entry[entry, t.USED_AT]
    return min(int(_BINS_AN_OCTAVE * math.log2(age + 1.0)), _AGES - 1)


@inner_kernel
def _cell(table: EntryTable, entry: int) -> int:
    """An entry's class, in USES, is 0 until it is hit, and then follows its age at the last hit."""
    return int(table.entry[entry, t.USES] * _AGES + _age_bin(table, entry))


@inner_kernel
def _learn(table: EntryTable) -> None:
    """Hit density at an age: the hits that came later, over the cache time that they took.

    One hit more is assumed, after twice the age, so that where little is known older is worse.
    """
    real = table.real
    for first in range(0, _CLASSES * _AGES, _AGES):
        hits = survivors = lifetime = 0.0
        for age in range(_AGES - 1, -1, -1):
            cell = first + age
            ended = real[_HITS + cell] + real[_EVICTIONS + cell]
            least_age = 2.0 ** (age / _BINS_AN_OCTAVE)
            width = 2.0 ** ((age + 1) / _BINS_AN_OCTAVE) - least_age
            hits += real[_HITS + cell]
            lifetime += (survivors + ended / 2) * width
            survivors += ended
            real[_DENSITY + cell] = (hits + 1) / (lifetime + 2 * least_age)
            real[_HITS + cell] *= _DECAY
            real[_EVICTIONS + cell] *= _DECAY
    table.counter[_LEARNED_AT] = table.counter[t.CLOCK]


@inner_kernel
def _hit(table: EntryTable, entry: int, count: int) -> None:
    table.real[_HITS + _cell(table, entry)] += 1
    octave = _age_bin(table, entry) // _BINS_AN_OCTAVE
    table.entry[entry, t.USES] = min(1 + octave * 2 // 3, _CLASSES - 1)
    table.entry[entry, t.USED_AT] = table.counter[t.CLOCK]


@inner_kernel
def _victim(table: EntryTable, incoming: int) -> int:
    """The least dense of a sample. `heap` serves as a plain list of what is held."""
    counter, held = table.counter, table.counter[t.HEAP_LENGTH]
    if counter[t.CLOCK] - counter[_LEARNED_AT] >= max(held, _LEAST_PERIOD):
        _learn(table)
    victim, least = 0, math.inf
    for place in range(min(held, _SAMPLE)):
        counter[_RANDOM] = counter[_RANDOM] * 6364136223846793005 + 1442695040888963407
        entry = table.heap[
            place if held <= _SAMPLE else (counter[_RANDOM] >> 33 & 0x7FFFFFFF) % held
        ]
        # Before anything is learned, and within a bin of ages, the older item goes first.
        age = counter[t.CLOCK] - table.entry[entry, t.USED_AT]
        density = table.real[_DENSITY + _cell(table, entry)] + 1e-9 / (age + 1)
        if density / t.size_of(table, entry) < least:
            victim, least = entry, density / t.size_of(table, entry)
    return victim


@inner_kernel
def _evict(table: EntryTable, entry: int) -> None:
    table.real[_EVICTIONS + _cell(table, entry)] += 1
    table.counter[t.HEAP_LENGTH] -= 1
    last, place = table.heap[table.counter[t.HEAP_LENGTH]], table.entry[entry, t.PLACE]
    table.heap[place], table.entry[last, t.PLACE] = last, place
    table.entry[entry, t.QUEUE] = t.NONE


@inner_kernel
def _insert(table: EntryTable, entry: int) -> None:
    rows, place = table.entry, table.counter[t.HEAP_LENGTH]
    rows[entry, t.QUEUE], rows[entry, t.USES] = t.FIRST, 0
    rows[entry, t.USED_AT], rows[entry, t.PLACE] = table.counter[t.CLOCK], place
    table.heap[place] = entry
    table.counter[t.HEAP_LENGTH] += 1


class Lhd(CompiledCache):
    """Caches what it misses, and evicts the item expected to bring fewest hits for its space.

    It learns the hit density of each age from what became of earlier items of the same class.
    """

    source = "Beckmann et al. 2018"
    algorithm = algorithm(
        "lhd", 3 * _CLASSES * _AGES, hit=_hit, victim=_victim, evict=_evict, insert=_insert
    )
