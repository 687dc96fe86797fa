"""The names that a site remembers for its policy's hashes."""

from hypothesis import given
from hypothesis import strategies as st

from edgeflock.serve.recent_names import RecentNames


@given(st.lists(st.integers(0, 20)), st.integers(2, 12))
def test_it_keeps_the_latest_half_and_never_more_than_its_limit(ids, most):
    recent = RecentNames(most)
    for id in ids:
        recent.add({id: (f"/a b {id}", id)})
    kept = {id: name for id in range(21) if (name := recent.get(id))}
    assert len(kept) <= most
    assert kept.keys() >= set(list(dict.fromkeys(ids[::-1]))[: most // 2])
    assert all(name == (f"/a b {id}", id) for id, name in kept.items())
