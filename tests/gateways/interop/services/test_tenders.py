from concurrent.futures import ThreadPoolExecutor

import pytest

from support.interop import at, period
from support.markets import HOUR

pytestmark = pytest.mark.slow

DELIVERY = [period(2, 3, price="640", quantity="0.005")]


def tender(party, counterparty, **more):
    fields = {"counterparty": counterparty, "side": "sell", "intervals": DELIVERY, **more}
    return party("EiCreateTender", **fields)["id"]


def test_accepting_a_tender_makes_a_contract_on_its_terms(trader, home):
    offered = tender(trader, "home")
    contract = home("EiAcceptTender", tenderID=offered, requestID="accept")
    assert (contract["status"], contract["seller"], contract["buyer"]) == (
        "active",
        "trader",
        "home",
    )
    assert (contract["intervals"], contract["tenderID"]) == (DELIVERY, offered)
    assert home("EiAcceptTender", tenderID=offered, requestID="accept") == contract
    home.refused(409, "accepted", "EiAcceptTender", tenderID=offered)
    trader.refused(409, "accepted", "EiCancelTender", tenderID=offered)
    assert trader("EiRequestContract") == home("EiRequestContract") == [contract]


def test_a_tender_is_unknown_to_a_third_party(trader, home, neighbour):
    offered = tender(trader, "home")
    for name in ("EiRequestTender", "EiAcceptTender", "EiCancelTender"):
        neighbour.refused(404, "no tender", name, tenderID=offered)
    assert neighbour("EiRequestTender") == neighbour("EiSendTender", counterparty="trader") == []
    home.refused(404, "no tender", "EiCancelTender", tenderID=offered)
    trader.refused(409, "its own", "EiAcceptTender", tenderID=offered)


def test_the_outstanding_tenders_are_those_open_between_two_parties(trader, home, neighbour):
    between = {tender(trader, "home"), tender(home, "trader"), tender(trader, "*")}
    tender(neighbour, "home")
    trader("EiCancelTender", tenderID=tender(trader, "home"))
    assert {each["id"] for each in home("EiSendTender", counterparty="trader")} == between
    home.refused(404, "No party", "EiSendTender", counterparty="nobody")


def test_a_tender_that_has_expired_or_is_cancelled_cannot_be_accepted(clock, trader, home):
    brief, lasting, withdrawn = (tender(trader, "home", expires=e) for e in (at(1), None, None))
    assert trader("EiCancelTender", tenderID=withdrawn)["status"] == "cancelled"
    home.refused(409, "cancelled", "EiAcceptTender", tenderID=withdrawn)
    clock.advance(HOUR)
    home.refused(409, "expired", "EiAcceptTender", tenderID=brief)
    assert [each["id"] for each in home("EiRequestTender")] == [lasting]
    clock.advance(HOUR)
    assert home("EiRequestTender", tenderID=lasting)[0]["status"] == "expired"


def test_a_party_that_has_left_is_not_bound_by_its_tenders(market, trader, home):
    private, public = tender(trader, "home"), tender(trader, "*")
    market.parties.remove("trader")
    home.refused(409, "no longer registered", "EiAcceptTender", tenderID=private)
    home.refused(404, "no tender", "EiAcceptTender", tenderID=public)


def test_a_tender_must_be_for_a_quantity_in_the_future(trader):
    def refused(status, words, **fields):
        sound = {"counterparty": "*", "side": "buy", "intervals": DELIVERY}
        trader.refused(status, words, "EiCreateTender", **sound | fields)

    refused(400, "has begun", intervals=[period(0, 1, price=1, quantity=1)])
    refused(400, "must expire", expires=at(2.5))
    refused(400, "must expire", expires=at(0))
    refused(422, "quantity", intervals=[period(1, 2, price=1, quantity=0)])


class TestOnEitherDatabase:
    @pytest.fixture
    def database(self, store):
        return store

    def test_a_race_to_accept_and_to_cancel_has_exactly_one_winner(self, vtn, trader):
        rivals = [vtn.party(f"rival{n}") for n in range(7)]
        attempts = [*((rival, "EiAcceptTender") for rival in rivals), (trader, "EiCancelTender")]
        accepted = 0
        with ThreadPoolExecutor(len(attempts)) as threads:
            for _ in range(5):
                offered = tender(trader, "*")
                futures = [threads.submit(p.post, name, tenderID=offered) for p, name in attempts]
                statuses = [future.result().status_code for future in futures]
                assert sorted(statuses) == [200] + [409] * 7
                accepted += statuses[-1] != 200
        assert len(trader("EiRequestContract")) == accepted
        assert sum(len(rival("EiRequestContract")) for rival in rivals) == accepted
