from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecogrid.client.listening.switches import MembershipSnapshot
from ecogrid.model.index import Changes, MembershipIndex
from ecogrid.model.members import Members
from ecogrid.model.times import FOREVER
from support.signing import stream

STREAMS = [stream(name) for name in "abc"]
HOUSEHOLDS = [-(2**31), -1, 0, 7, 2**31 - 1]
LAST = 8
instants = st.integers(0, LAST)


@st.composite
def members(draw):
    streams = draw(st.permutations(STREAMS))[: draw(st.integers(1, 3))]
    rows = []
    for household in draw(st.sets(st.sampled_from(HOUSEHOLDS))):
        edges = sorted(draw(st.lists(instants | st.just(FOREVER), max_size=4)))
        for start, end in pairwise(edges):
            if start < FOREVER and (place := draw(st.integers(-1, len(streams) - 1))) >= 0:
                rows.append((household, start, end, place))
    return Members.from_rows(streams, rows)


steps = st.tuples(st.sampled_from(["full", "changes", "time", "time"]), members(), instants)


@pytest.mark.slow
@given(members(), st.lists(steps, max_size=6))
def test_an_outlook_agrees_with_resolving_every_household(first, steps):
    full = index = MembershipIndex.of(first)
    before = MembershipSnapshot(index, 0, None)
    for kind, listed, instant in steps:
        if kind == "full":
            full = index = MembershipIndex.of(listed)
        elif kind == "changes":
            index = full.changed(Changes.of(listed))
        snapshot = MembershipSnapshot(index, instant, before)

        def answers(at, index=index):
            return [index.resolve(household, at) for household in HOUSEHOLDS]

        old, new = answers(before.instant, before.index), answers(instant)
        expected = [row for row in zip(HOUSEHOLDS, old, new, strict=True) if row[1] != row[2]]
        found = snapshot.switches_since(before, room=2)
        assert list(zip(found.households, found.old, found.new, strict=True)) == expected[-2:]
        assert found.unlisted == len(expected[:-2])
        assert found.joined == {row[2].id for row in expected if row[2]}

        later = {on for at in range(instant, LAST + 1) for on in answers(at)}
        assert set(snapshot.streams(planned=False)) == set(new) - {None}
        assert set(snapshot.streams(planned=True)) == later - {None}
        assert all(answers(at) == new for at in range(instant, min(snapshot.next_edge(), LAST + 1)))
        assert snapshot.next_edge() > instant
        before = snapshot
