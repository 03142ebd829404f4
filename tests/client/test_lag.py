"""When a `Verifier` is behind, and when it only seems so."""

from datetime import timedelta

import pytest

from ecogrid import Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.exceptions import (
    MalformedError,
    MembershipBehindError,
    PostdatedError,
    SignatureError,
    UntrustedSignerError,
    WrongMarketError,
)
from ecogrid.wire import pki
from support.signing import DAY, HOUR, NOW, SLOT, Publisher, stream
from support.tampering import swap

ON_A, ON_B = ([(7, stream(name), NOW - DAY, None)] for name in "ab")
PROMISE = {"slot_seconds": 300}
SECOND = timedelta(seconds=1)


@pytest.fixture
def clock():
    return SimulatedClock(NOW)


@pytest.fixture
def signs(clock):
    return Publisher(clock=clock)


@pytest.fixture
def verifier(signs, clock):
    verifier = Verifier(signs.trust, clock=clock)
    verifier.apply(signs.full(ON_A, **PROMISE))
    verifier.apply(signs.changes(ON_A, **PROMISE))
    verifier.confirm(signs.confirmation())
    return verifier


def test_a_confirmation_of_other_changes_stops_the_answers_until_they_come(verifier, signs):
    lost = signs.changes(ON_B, **PROMISE)
    verifier.confirm(signs.confirmation())
    with pytest.raises(MembershipBehindError, match="changes 3 are current"):
        verifier.resolve(7)
    verifier.apply(lost)
    assert (verifier.behind, verifier.resolve(7).name) == (False, "b")


def test_a_full_has_most_of_two_slots_to_arrive(verifier, signs, clock):
    full = signs.full(ON_B, **PROMISE)
    verifier.apply(signs.changes(ON_B, **PROMISE))
    verifier.confirm(signs.confirmation())
    clock.advance(1.8 * SLOT - SECOND)
    assert not verifier.behind
    clock.advance(SECOND)
    assert verifier.behind
    verifier.apply(full)
    assert verifier.resolve(7).name == "b"


def test_a_replayed_confirmation_does_not_cover_later_prices_even_by_a_slow_clock(
    verifier, signs, clock
):
    old = signs.confirmation()
    verifier.heard_prices(signs.stamp(issued=NOW + 2 * SLOT))
    assert verifier.confirm(old) is None
    assert verifier.behind
    verifier.confirm(signs.confirmation(issued=NOW + 2 * SLOT, changes=2))
    assert not verifier.behind


def test_a_market_clock_that_goes_back_does_not_make_an_old_confirmation_young(verifier, signs):
    verifier.heard_prices(signs.stamp(issued=NOW + 2 * SLOT))
    verifier.heard_prices(signs.stamp(issued=NOW + SECOND))
    assert verifier.behind
    verifier.confirm(signs.confirmation(changes=2))
    assert not verifier.behind


def test_changes_that_are_dated_before_their_full_still_wait_for_it(signs, clock):
    verifier, ahead = Verifier(signs.trust, clock=clock), int((NOW + HOUR).timestamp()) * 1000
    full = signs.full(ON_A, sequence=ahead, **PROMISE)
    verifier.apply(signs.changes(ON_B, issued=NOW - HOUR, **PROMISE))
    verifier.apply(full)
    assert verifier.resolve(7).name == "b"


def test_silence_is_no_sign_and_nor_are_the_prices_of_a_market_that_promised_nothing(
    verifier, signs, clock
):
    older = Verifier(signs.trust, clock=clock)
    older.apply(signs.full(ON_A))
    clock.advance(HOUR)
    older.heard_prices(signs.stamp())
    assert (verifier.resolve(7).name, older.resolve(7).name) == ("a", "a")


def test_a_false_confirmation_is_refused_and_changes_nothing(verifier, signs):
    signs.changes(ON_B, **PROMISE)
    stranger = Publisher(keys="other")
    for data, error in (
        (swap(signs.confirmation(), b"<changes>3", b"<changes>2"), SignatureError),
        (stranger.confirmation(sequence=3, full=1, changes=3), UntrustedSignerError),
        (signs.confirmation(market="other"), WrongMarketError),
        (signs.confirmation(issued=NOW + 2 * DAY), PostdatedError),
        (signs.confirmation(changes=4), MalformedError),
        (signs.portfolio_confirmation(), MalformedError),
    ):
        with pytest.raises(error):
            verifier.confirm(data)
        assert not verifier.behind


def test_only_the_cas_own_crl_revokes_and_an_older_one_takes_nothing_back(verifier, signs):
    serial = signs.identity.certificate.serial_number
    with pytest.raises(SignatureError):
        verifier.revoke(pki.make_crl(pki.make_ca("test CA", NOW), [serial], NOW))
    with pytest.raises(MalformedError):
        verifier.revoke(b"no list")
    assert not verifier.behind
    assert verifier.revoke(pki.make_crl(signs.ca, [serial], NOW))
    assert not verifier.revoke(pki.make_crl(signs.ca, [], NOW + HOUR))
    with pytest.raises(UntrustedSignerError, match="revoked"):
        verifier.apply(signs.full(ON_B))
    assert verifier.behind
