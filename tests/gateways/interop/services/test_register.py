import pytest

from support.interop import period

pytestmark = pytest.mark.slow


def test_a_party_registers_asks_and_cancels(vtn):
    party = vtn.party("home", household=1, register=False)
    assert party("EiRequestRegistration") == []
    party.refused(403, "not registered", "EiRequestQuote")
    made = party("EiRegisterParty")
    assert (made["partyName"], made["partyRole"], made["household"]) == ("home", "household", 1)
    assert party("EiRegisterParty") == made
    vtn.restart()
    assert party("EiRequestRegistration") == [made]
    assert party("EiCancelRegistration", registrationID=made["id"]) == made
    party.refused(403, "not registered", "EiCancelRegistration", registrationID=made["id"])
    assert party("EiRegisterParty")["id"] != made["id"]


def test_only_an_operator_sees_other_registrations_and_nobody_cancels_them(operator, home, trader):
    everyone = operator("EiRequestRegistration")
    assert [each["partyName"] for each in everyone] == ["home", "trader"]
    assert operator("EiRequestRegistration", party="home") == everyone[:1]
    operator.refused(404, "No party", "EiRequestRegistration", party="nobody")
    trader.refused(403, "operator", "EiRequestRegistration", party="home")
    trader.refused(404, "no registration", "EiCancelRegistration", registrationID=everyone[0]["id"])


def test_a_new_party_with_an_old_name_inherits_nothing(vtn, home, trader):
    quote = trader("EiCreateQuote", counterparty="home", intervals=[period(1, 2, price=1)])
    home("EiCreateConstraint", limits={"behavior": "ACCEPT"})
    vtn.market.parties.remove("home")
    home.refused(401, "wrong", "EiRequestConstraint")
    heir = vtn.party("home", household=1)
    assert heir("EiRequestConstraint") == []
    heir.refused(404, "no quote", "EiRequestQuote", quoteID=quote["id"])


def test_a_party_with_no_household_is_no_ven(trader):
    for name in ("Status", "Program", "Event", "Usage", "Constraint", "OptoutState"):
        trader.refused(403, "no household", f"EiRequest{name}")
