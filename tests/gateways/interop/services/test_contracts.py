import pytest

from support.interop import period
from support.markets import HOUR

TERMS = [period(1, 2, price="600", quantity="1"), period(2, 3, price="700", quantity="1")]
OTHER = [TERMS[0], period(2, 3, price="650", quantity="2")]


def naming(contract):
    return {"contractID": contract["id"], "modificationNumber": contract["modificationNumber"]}


@pytest.fixture
def proposed(trader, home):
    return trader("EiCreateContract", counterparty="home", side="buy", intervals=TERMS)


@pytest.fixture
def active(proposed, home):
    return home("EiChangeContract", **naming(proposed), intervals=TERMS)


def test_a_contract_binds_only_once_the_other_party_agrees(proposed, trader, home):
    assert (proposed["status"], proposed["buyer"]) == ("proposed", "trader")
    repeated = trader("EiChangeContract", **naming(proposed), intervals=TERMS)
    countered = home("EiChangeContract", **naming(repeated), intervals=OTHER)
    assert repeated["status"] == countered["status"] == "proposed"
    agreed = trader("EiChangeContract", **naming(countered), intervals=OTHER)
    assert (agreed["status"], agreed["intervals"], agreed["proposal"]) == ("active", OTHER, None)


def test_a_change_takes_both_parties_and_the_present_modification_number(active, trader, home):
    asked = trader("EiChangeContract", **naming(active), intervals=OTHER)
    assert (asked["intervals"], asked["proposal"]["intervals"]) == (TERMS, OTHER)
    home.refused(
        409, "modification 2, not 1", "EiChangeContract", **naming(active), intervals=OTHER
    )
    assert home("EiChangeContract", **naming(asked), intervals=OTHER)["intervals"] == OTHER


def test_cancelling_an_active_contract_takes_both_parties(active, trader, home):
    asked = trader("EiCancelContract", **naming(trader("EiCancelContract", **naming(active))))
    assert asked["status"] == "active"
    cancelled = home("EiCancelContract", **naming(asked))
    assert cancelled["status"] == "cancelled"
    home.refused(409, "is cancelled", "EiChangeContract", **naming(cancelled), intervals=TERMS)
    assert (home("EiRequestContract"), home("EiRequestContract", ended=True)) == ([], [cancelled])


def test_either_party_alone_declines_a_proposal(proposed, home):
    assert home("EiCancelContract", **naming(proposed))["status"] == "cancelled"


def test_a_proposal_expires_when_its_delivery_was_to_begin(proposed, clock, home):
    clock.advance(HOUR)
    home.refused(409, "expired", "EiChangeContract", **naming(proposed), intervals=TERMS)


def test_what_has_begun_to_be_delivered_cannot_change(active, clock, trader):
    clock.advance(HOUR)
    trader.refused(409, "has begun", "EiChangeContract", **naming(active), intervals=TERMS[1:])
    asked = trader("EiChangeContract", **naming(active), intervals=OTHER)
    clock.advance(2 * HOUR)
    trader.refused(409, "completed", "EiCancelContract", **naming(asked))


@pytest.mark.slow
def test_a_contract_is_unknown_to_a_third_party(active, neighbour):
    assert neighbour("EiRequestContract") == []
    neighbour.refused(404, "no contract", "EiRequestContract", contractID=active["id"])
    neighbour.refused(404, "no contract", "EiChangeContract", **naming(active), intervals=TERMS)
    neighbour.refused(404, "no contract", "EiCancelContract", **naming(active))


@pytest.mark.slow
def test_a_contract_needs_one_registered_counterparty(trader):
    terms = {"side": "buy", "intervals": TERMS}
    trader.refused(400, "create a tender", "EiCreateContract", counterparty="*", **terms)
    trader.refused(404, "No party", "EiCreateContract", counterparty="nobody", **terms)


def test_a_removed_partys_proposal_cannot_be_made_active(market, proposed, home):
    market.parties.remove("trader")
    home.refused(409, "no longer", "EiChangeContract", **naming(proposed), intervals=TERMS)
    assert home("EiCancelContract", **naming(proposed))["status"] == "cancelled"


def test_a_party_alone_cancels_a_contract_with_one_that_was_removed(market, active, trader):
    market.parties.remove("home")
    assert trader("EiCancelContract", **naming(active))["status"] == "cancelled"
