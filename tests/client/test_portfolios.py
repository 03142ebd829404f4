"""A reader of one party's announcements."""

import pytest

from ecogrid import StreamSwitched, Verifier
from ecogrid.client.events import PortfolioChanged
from ecogrid.clock import SimulatedClock
from ecogrid.exceptions import (
    InputError,
    MalformedError,
    OutsidePortfolioError,
    StateError,
    WrongPartyError,
)
from ecogrid.model.streams import party_topic
from ecogrid.wire import limits
from support.signing import DAY, NOW, SLOT, Publisher, stream
from support.subscribing import events_until, of_kind

A, B = stream("a"), stream("b")
ROWS = [(7, A, NOW - DAY, None), (8, A, NOW, NOW)]
OURS = {"party": "heat.co", "households": 2, "slot_seconds": 300}


@pytest.fixture
def signs():
    return Publisher(clock=SimulatedClock(NOW))


def reader(signs, party="heat.co"):
    return Verifier(signs.trust, clock=signs.clock, party=party)


def test_a_household_outside_the_portfolio_is_an_error_and_one_inside_may_have_no_stream(signs):
    verifier = reader(signs)
    verifier.apply(signs.full(ROWS, **OURS))
    assert (verifier.portfolio, verifier.resolve_many([7, 8])) == ((7, 8), [A, None])
    for ask in (verifier.resolve, verifier.timeline, lambda n: verifier.resolve_many([7, n])):
        for household in (0, 9):
            with pytest.raises(OutsidePortfolioError, match=f"{household} is not in the portfolio"):
                ask(household)


def test_the_filler_of_an_empty_portfolio_is_not_in_it(signs):
    verifier = reader(signs)
    verifier.apply(signs.full([(0, A, NOW, NOW)], **OURS | {"households": 0}))
    assert verifier.portfolio == ()
    with pytest.raises(OutsidePortfolioError):
        verifier.resolve(0)


@pytest.mark.parametrize(("party", "stamp"), [("other", OURS), (None, OURS), ("heat.co", {})])
def test_an_announcement_counts_only_for_whom_it_was_signed(signs, party, stamp):
    verifier = reader(signs, party)
    for data in (signs.full(ROWS, **stamp), signs.changes(ROWS, **stamp)):
        with pytest.raises(WrongPartyError):
            verifier.apply(data)
    assert not verifier.known


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_full_lists_as_many_households_as_it_says(signs, count):
    with pytest.raises(MalformedError, match=f"has {count} households"):
        reader(signs).apply(signs.full(ROWS, **OURS | {"households": count}))


@pytest.mark.parametrize("party", ["", 7])
def test_a_party_is_a_name(signs, party):
    with pytest.raises(InputError, match="named by a text"):
        reader(signs, party)


def test_a_party_is_current_while_its_changes_are_listed_or_later_than_the_list(signs):
    verifier = reader(signs)
    verifier.apply(signs.full(ROWS, **OURS))
    verifier.apply(signs.changes(ROWS, **OURS))
    others = range(10**12, 2 * 10**12, 10**12 // (limits.MAX_PORTFOLIOS - 1) + 1)
    signs.stamp(sequence=2 * 10**12)
    verifier.confirm(signs.portfolio_confirmation(2, *others))
    assert not verifier.behind

    lost = signs.changes([(7, B, NOW, None)], **OURS)
    verifier.confirm(signs.portfolio_confirmation(signs.sequence))
    assert verifier.behind
    verifier.apply(lost)
    verifier.apply(signs.changes([(8, B, NOW, None)], **OURS))
    assert verifier.resolve(8) == B

    signs.clock.advance(2 * SLOT)
    verifier.heard_prices(signs.stamp())
    assert verifier.behind


@pytest.mark.slow
def test_a_subscriber_is_told_of_a_household_that_is_taken_and_keeps_its_state_apart(
    stage, tmp_path
):
    a, own = stage.priced("a", 100), party_topic("heat.co", stage.prefix)
    stage.full_topic, stage.changes_topic = f"{own}.membership.full", f"{own}.membership.changes"
    stage.announce([(7, a, NOW, None), (8, a, NOW, None)], **OURS)
    with stage.subscriber(None, party="heat.co", state_dir=tmp_path) as market:
        assert market.price(8).value == 100
        stage.announce([(7, a, NOW, None), (9, a, NOW, None)], **OURS)
        seen = events_until(market, PortfolioChanged, added=(9,), removed=(8,))
        with pytest.raises(OutsidePortfolioError):
            market.price(8)
    assert of_kind([*seen, *market], StreamSwitched) == []
    with pytest.raises(StateError, match=r"that of the party 'heat\.co', not of the whole market"):
        stage.subscribe(state_dir=tmp_path)
