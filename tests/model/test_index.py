import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecogrid.model.index import Changes, MembershipIndex, OverlapError
from ecogrid.model.members import Members
from ecogrid.model.times import FOREVER
from support.signing import stream
from support.timelines import INSTANTS, NOWHERE, naive_timelines, rows_from, spans_of

STREAMS = tuple(map(stream, "abc"))
HOUSEHOLDS = [-(2**31), -1, 0, 1, 2, 77777, 2**31 - 1]
households, instants = st.sampled_from(HOUSEHOLDS), st.sampled_from(INSTANTS)


def listed(rows, streams=STREAMS):
    return Members.from_rows(streams, rows)


def assert_agrees(index, model):
    for instant in INSTANTS:
        places = [model.get(number, NOWHERE)[instant] for number in HOUSEHOLDS]
        expected = [None if place is None else STREAMS[place] for place in places]
        assert [index.resolve(number, instant) for number in HOUSEHOLDS] == expected
        assert index.resolve_many(np.array(HOUSEHOLDS * 2, np.int32), instant) == expected * 2
    for number in HOUSEHOLDS:
        spans = spans_of(model.get(number, NOWHERE))
        assert index.timeline(number) == [s.membership(number, STREAMS[s.stream]) for s in spans]


def market_of(count):
    numbers = np.random.default_rng(1).choice(2**31 - 1, count, replace=False).astype(np.int32)
    start, end = np.zeros(count, np.int64), np.full(count, FOREVER)
    return Members(STREAMS, numbers, start, end, numbers % 3)


@pytest.mark.slow
@given(
    st.dictionaries(households, naive_timelines),
    st.lists(st.dictionaries(households, st.tuples(naive_timelines, instants)), max_size=3),
    st.none() | st.sets(households),
    st.randoms(use_true_random=True),
)
def test_changes_replace_each_timeline_from_its_earliest_start(model, steps, kept, random):
    def shuffled(rows):
        return listed(random.sample(rows, len(rows)))

    def assert_kept_agree():
        assert_agrees(index, {n: model[n] for n in model if kept is None or n in kept})

    keep = None if kept is None else np.array(list(kept), np.int32)
    index = MembershipIndex.of(shuffled([r for n in model for r in rows_from(n, model[n])]), keep)
    assert_kept_agree()
    for step in steps:
        rows = [row for number in step for row in rows_from(number, *step[number])]
        index = index.changed(Changes.of(shuffled(rows), keep))
        for number, (timeline, since) in step.items():
            model[number] = model.get(number, NOWHERE)[:since] + timeline[since:]
        assert_kept_agree()


@given(st.lists(st.tuples(st.integers(0, 1), instants, instants, st.integers(0, 1)), max_size=6))
def test_only_two_streams_at_one_instant_are_a_conflict(drawn):
    rows = [(number, min(a, b), max(a, b), place) for number, a, b, place in drawn]
    answers = {
        number: [{p for n, a, b, p in rows if n == number and a <= t < b} for t in INSTANTS]
        for number in (0, 1)
    }
    if any(len(places) > 1 for each in answers.values() for places in each):
        for kind in MembershipIndex, Changes:
            with pytest.raises(OverlapError, match="is on both"):
                kind.of(listed(rows), np.array([5], np.int32))
    else:
        model = {n: [min(places, default=None) for places in answers[n]] for n in answers}
        assert_agrees(MembershipIndex.of(listed(rows)), model)


def test_changes_rename_a_stream_for_all_its_members_and_leave_the_earlier_index_alone():
    index = MembershipIndex.of(listed([(1, 0, FOREVER, 1), (2, 0, FOREVER, 0)]))
    moved, new = replace(STREAMS[1], broker_url="mqtt://127.0.0.1:2"), stream("new")
    changed = index.changed(Changes.of(listed([(3, 0, 1, 0), (4, 0, 1, 1)], [new, moved])))
    assert [changed.resolve(n, 0) for n in (1, 2, 3, 4)] == [moved, STREAMS[0], new, moved]
    assert [index.resolve(n, 0) for n in (1, 3)] == [STREAMS[1], None]


def test_the_index_takes_at_most_40_bytes_an_interval():
    tracemalloc.start()
    try:
        members = market_of(100_000)
        index = MembershipIndex.of(members)
        del members
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert index.nbytes <= held <= 40 * 100_000


def test_changes_allocate_for_what_they_change_and_not_for_the_market():
    members = market_of(200_000)
    index, number = MembershipIndex.of(members), int(members.household[0])
    changes = Changes.of(listed([(number, 5, 5, 0)]))
    index.changed(changes)  # NumPy imports some of itself on first use
    tracemalloc.start()
    try:
        assert index.changed(changes).resolve(number, 5) is None
        assert tracemalloc.get_traced_memory()[1] < len(members) // 4
    finally:
        tracemalloc.stop()


def test_households_that_are_not_kept_take_no_room():
    members = market_of(10_000)
    assert MembershipIndex.of(members, members.household[:2]).nbytes < 200
