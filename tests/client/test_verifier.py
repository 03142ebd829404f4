import gzip
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecogrid.client.verifier import MAX_WAITING, MembershipUnknownError, Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.errors import InputError
from ecogrid.model.membership import Membership
from ecogrid.model.times import FOREVER, MICROSECOND
from ecogrid.wire import errors
from support.signing import DAY, HOUR, NOW, Publisher, stream
from support.tampering import content_of, sign_bytes, swap
from support.timelines import INSTANTS, NOWHERE, rows_from

A, B, C = STREAMS = tuple(map(stream, "abc"))


@pytest.fixture
def sender():
    return Publisher()


@pytest.fixture
def verifier(sender):
    return new_verifier(sender)


def new_verifier(sender, **options):
    return Verifier(sender.trust, **{"clock": SimulatedClock(NOW)} | options)


def on(place, *households, start=NOW):
    return [(number, place, start, None) for number in households]


def unstamped(sender, signed):
    return sign_bytes(re.sub(rb"<\?ecogrid.*?>", b"", content_of(signed)), sender.signer)


def test_there_is_no_verifier_without_a_trust():
    with pytest.raises(InputError, match=r"Trust\.from_file"):
        Verifier("trust.pem")


def test_nothing_is_answered_before_the_first_full(sender, verifier):
    sender.full(on(A, 1))
    assert verifier.apply(sender.changes(on(B, 1))).outcome == "waiting"
    with pytest.raises(MembershipUnknownError):
        verifier.resolve(1)


def test_a_move_takes_effect_at_its_exact_instant(sender):
    verifier = new_verifier(sender, clock=(clock := SimulatedClock(NOW + HOUR - MICROSECOND)))
    verifier.apply(sender.full([(1, A, NOW, NOW + HOUR), (1, B, NOW + HOUR, None)]))
    assert verifier.resolve_many([1, 2]) == [verifier.resolve(1), None] == [A, None]
    clock.advance(MICROSECOND)
    assert verifier.resolve(1) == B
    assert verifier.resolve(1, at=NOW - MICROSECOND) is None
    assert verifier.timeline(1) == [Membership(1, A, NOW, NOW + HOUR), Membership(1, B, NOW + HOUR)]


def test_a_full_replaces_all_that_was_known(sender, verifier):
    for message in sender.full(on(A, 1)), sender.changes(on(B, 2)), sender.full(on(C, 3)):
        verifier.apply(message)
    assert verifier.resolve_many([1, 2, 3]) == [None, None, C]
    assert verifier.streams == (C,)


def test_changes_go_on_their_full_and_not_on_the_changes_before(sender, verifier):
    for message in sender.full(on(A, 1, 2)), sender.changes(on(B, 1)), sender.changes(on(B, 2)):
        verifier.apply(message)
    assert verifier.resolve_many([1, 2]) == [A, B]


def test_an_empty_interval_withdraws_a_planned_move(sender, verifier):
    verifier.apply(sender.full([(1, A, NOW, NOW + HOUR), (1, B, NOW + HOUR, None)]))
    verifier.apply(sender.changes([(1, B, NOW + HOUR, NOW + HOUR)]))
    assert verifier.timeline(1) == [Membership(1, A, NOW, NOW + HOUR)]


def test_a_repeat_is_quiet_however_it_is_packed_but_a_reused_sequence_is_refused(sender, verifier):
    full, changes = sender.full(on(A, 1)), sender.changes(on(B, 1))
    outcomes = [verifier.apply(m).outcome for m in (full, changes, gzip.compress(full), changes)]
    assert outcomes == ["applied", "applied", "repeat", "repeat"]
    with pytest.raises(errors.RollbackError, match="already used"):
        verifier.apply(sender.changes(on(C, 1), sequence=2))
    assert verifier.resolve(1) == B


def test_older_changes_and_changes_on_a_superseded_full_are_refused(sender, verifier):
    first, older = sender.full(on(A, 1)), sender.changes(on(B, 1))
    for message in first, sender.changes(on(C, 1)):
        verifier.apply(message)
    with pytest.raises(errors.RollbackError, match="sequence 2 is older than 3"):
        verifier.apply(older)
    verifier.apply(sender.full(on(A, 1)))
    with pytest.raises(errors.RollbackError, match="superseded"):
        verifier.apply(sender.changes(on(B, 1), base=1))


def test_the_newest_changes_wait_for_their_full_however_many_came_before(sender, verifier):
    for _ in range(MAX_WAITING + 2):
        full = sender.full(on(A, 1))
        verifier.apply(sender.changes(on(B, 1)))
    assert verifier.waiting_stamp.sequence == sender.sequence
    verifier.apply(full)
    assert (verifier.resolve(1), verifier.waiting_stamp) == (B, None)


def test_a_conflict_refuses_the_whole_announcement(sender, verifier):
    verifier.apply(sender.full(on(A, 1, 2)))
    with pytest.raises(errors.ConflictError, match=r"Household 2 is on both 'b' and 'c' at .*T13"):
        verifier.apply(sender.changes(on(B, 1, 2) + on(C, 2, start=NOW + HOUR)))
    assert (verifier.resolve(1), verifier.changes_stamp) == (A, None)


def test_answers_stop_when_the_full_expires_and_resume_with_the_next(sender):
    verifier = new_verifier(sender, clock=(clock := SimulatedClock(NOW)))
    verifier.apply(sender.full(on(A, 1)))
    verifier.apply(sender.changes(on(B, 2), expires=NOW + 2 * DAY))
    assert verifier.resolve(1, at=NOW + 9 * DAY) == A
    clock.advance(DAY)
    for ask in verifier.resolve, verifier.timeline, lambda n: verifier.resolve_many([n], NOW):
        with pytest.raises(errors.ExpiredError, match="expired at 2026-03-03T12:00:00Z"):
            ask(1)
    verifier.apply(sender.full(on(B, 1), expires=NOW + 2 * DAY))
    assert verifier.resolve(1) == B


def test_a_named_market_binds_from_the_first_message(sender):
    with pytest.raises(errors.WrongMarketError):
        new_verifier(sender, market="mine").apply(sender.full(on(A, 1)))


def test_unstamped_changes_add_up_in_order_of_arrival(sender):
    verifier = new_verifier(sender, legacy=True)
    full = sender.full(on(A, 1, 2, 3))
    early, late = sender.changes(on(B, 1)), sender.changes(on(C, 2))
    outcomes = [verifier.apply(unstamped(sender, m)).outcome for m in (early, full, late, late)]
    assert outcomes == ["waiting", "applied", "applied", "repeat"]
    assert (verifier.resolve_many([1, 2, 3]), verifier.expires) == ([B, C, A], None)


def test_even_legacy_mode_takes_no_unstamped_announcement_after_a_stamped_one(sender):
    verifier = new_verifier(sender, legacy=True)
    verifier.apply(sender.full(on(A, 1)))
    with pytest.raises(errors.RollbackError, match="an earlier one had"):
        verifier.apply(unstamped(sender, sender.full(on(B, 1))))


def test_a_household_that_is_not_kept_is_an_error_and_never_none(sender):
    verifier = new_verifier(sender, households=iter([1, 9]))
    verifier.apply(sender.full(on(A, 1, 2)))
    assert verifier.resolve_many([9, 1]) == [None, A]
    for ask in verifier.resolve, verifier.timeline, lambda n: verifier.resolve_many([1, n]):
        with pytest.raises(InputError, match="Household 2 is not followed"):
            ask(2)


@pytest.mark.parametrize("fleet", [[2, 1], np.array([2, 1]), range(2, 0, -1), ["2", np.int8(1)]])
def test_a_fleet_is_any_iterable_of_install_numbers(sender, verifier, fleet):
    verifier.apply(sender.full(on(A, 1) + on(B, 2)))
    assert verifier.resolve_many(fleet) == [B, A]
    assert verifier.resolve_many([]) == []


@pytest.mark.parametrize("fleet", ["12", 1, [2**32 + 1], np.array([2**32 + 1]), [True], [1.0]])
def test_a_fleet_is_never_coerced_into_other_households(sender, verifier, fleet):
    verifier.apply(sender.full(on(A, 1)))
    with pytest.raises(InputError, match="install number"):
        verifier.resolve_many(fleet)


def test_a_time_without_a_zone_is_refused(sender, verifier):
    verifier.apply(sender.full(on(A, 1)))
    with pytest.raises(InputError, match="no time zone"):
        verifier.resolve(1, at=NOW.replace(tzinfo=None))


def test_threads_see_whole_announcements_and_never_an_older_one(sender, verifier):
    fleet, done = list(range(50)), threading.Event()
    verifier.apply(sender.full(on(stream("0"), *fleet)))
    messages = [
        (sender.changes if step % 5 else sender.full)(on(stream(str(step)), *fleet))
        for step in range(1, 100)
    ]
    messages[::2] = [swap(each, b"></id>", b"/>") for each in messages[::2]]  # the general path

    def apply(message):
        with suppress(errors.RollbackError):
            verifier.apply(message)

    def read():
        newest = 0
        while not done.wait(0.001):
            (answer,) = set(verifier.resolve_many(fleet))
            assert int(answer.name) >= newest
            newest = int(answer.name)

    with ThreadPoolExecutor(6) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            list(pool.map(apply, messages))
        finally:
            done.set()
    for reader in readers:
        reader.result()
    assert set(verifier.resolve_many(fleet)) == {stream("99")}


HOUSEHOLDS = [1, 2, 3]
instants = st.sampled_from(INSTANTS)
assignments = st.tuples(
    st.sampled_from(HOUSEHOLDS), st.sampled_from([None, 0, 1, 2]), instants, instants | st.none()
)


def announce(sender, steps):
    """By sequence: each message, and the state of the operator who sent it."""
    model, since, states = dict.fromkeys(HOUSEHOLDS, NOWHERE), {}, {}
    for step in ["full", *steps]:
        if step == "full":
            send, since, listed = sender.full, {}, dict.fromkeys(HOUSEHOLDS, 0)
        else:
            number, place, start, end = step
            covered = range(start, end or len(INSTANTS))
            model[number] = [place if t in covered else model[number][t] for t in INSTANTS]
            since[number] = min(start, since.get(number, start))
            send, listed = sender.changes, since
        message = send(
            [
                (number, STREAMS[place], NOW + a * HOUR, None if b == FOREVER else NOW + b * HOUR)
                for each, first in listed.items()
                for number, a, b, place in rows_from(each, model[each], first)
            ]
        )
        states[sender.sequence] = message, dict(model)
    return states


@pytest.mark.slow
@given(st.lists(assignments | st.just("full"), max_size=10), st.randoms(use_true_random=True))
def test_the_last_full_and_changes_give_the_operators_state_whatever_else_arrived(steps, random):
    sender = Publisher()
    states, verifier = announce(sender, steps), new_verifier(sender)
    arrivals = [*random.choices(list(states), k=random.randrange(12)), sender.base, sender.sequence]
    random.shuffle(arrivals)
    in_force = 0
    for sequence in arrivals:
        with suppress(errors.RollbackError):
            verifier.apply(states[sequence][0])
        if verifier.known:
            # On the way too, every answer is from a state that the operator once had.
            before, in_force = in_force, (verifier.changes_stamp or verifier.full_stamp).sequence
            assert in_force >= before
            for t in INSTANTS:
                places = [states[in_force][1][number][t] for number in HOUSEHOLDS]
                expected = [None if place is None else STREAMS[place] for place in places]
                assert verifier.resolve_many(HOUSEHOLDS, NOW + t * HOUR) == expected
    assert in_force == sender.sequence
