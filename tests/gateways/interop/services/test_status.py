"""Constraints and opt-outs, and what they leave a VEN committed to. Noon is 12:00 local time."""

import pytest

from ecogrid.gateways.interop.node import Node
from support.interop import period
from support.markets import HOUR

EVENING = {"days": ["tue"], "opens": "15:00", "closes": "19:00"}


def commitment(party, event_id):
    (found,) = party("EiRequestStatus", eventID=event_id)["events"]
    return found["outcome"], found["intervals"]


def high(*hours):
    return [period(start, end, level=3) for start, end in hours]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "outcome", "hours"),
    [
        ({"behavior": "ACCEPT", "blackout": [EVENING]}, "committed", [(2, 4)]),
        ({"behavior": "REJECT", "blackout": [EVENING]}, "rejected", []),
        ({"behavior": "REJECT", "blackout": [EVENING | {"days": ["wed"]}]}, "committed", [(2, 4)]),
        ({"behavior": "REJECT", "noticeSeconds": 7201}, "rejected", []),
        ({"behavior": "RESTRICT", "available": [EVENING]}, "altered", [(3, 4)]),
        ({"behavior": "RESTRICT", "blackout": [period(2.5, 3)]}, "altered", [(2, 2.5), (3, 4)]),
        ({"behavior": "FORCE", "available": [EVENING]}, "altered", [(3, 7)]),
    ],
)
def test_a_constraints_behavior_decides_the_commitment(home, call_event, limits, outcome, hours):
    home("EiCreateConstraint", limits=limits)
    assert commitment(home, call_event()) == (outcome, high(*hours))


@pytest.mark.slow
def test_a_constraint_is_changed_and_deleted_only_by_its_ven(operator, home, neighbour, call_event):
    event_id, strict = call_event(), {"behavior": "REJECT", "blackout": [EVENING]}
    named = {"constraintID": home("EiCreateConstraint", limits={"behavior": "ACCEPT"})["id"]}
    change = {**named, "modificationNumber": 0, "limits": strict}
    neighbour.refused(404, "no constraint", "EiChangeConstraint", **change)
    neighbour.refused(404, "no constraint", "EiDeleteConstraint", **named)
    neighbour.refused(404, "no constraint", "EiRequestConstraint", **named)
    neighbour.refused(403, "Only an operator", "EiRequestConstraint", ven="home")
    changed = home("EiChangeConstraint", **change)
    home.refused(409, "modification 1", "EiChangeConstraint", **change)
    assert home("EiRequestConstraint") == operator("EiRequestConstraint", ven="home") == [changed]
    assert commitment(home, event_id) == ("rejected", [])
    home("EiDeleteConstraint", **named)
    assert commitment(home, event_id) == ("committed", high((2, 4)))
    home.refused(404, "no constraint", "EiDeleteConstraint", **named)


def test_a_constraint_must_be_sound_and_a_vens(home, trader):
    home.refused(422, "available", "EiCreateConstraint", limits={"behavior": "FORCE"})
    late = {"behavior": "REJECT", "blackout": [EVENING | {"opens": "25:00"}]}
    home.refused(422, "opens", "EiCreateConstraint", limits=late)
    trader.refused(403, "no household", "EiCreateConstraint", limits={"behavior": "ACCEPT"})


@pytest.mark.slow
def test_an_opt_out_is_changed_and_deleted_only_by_its_ven(home, neighbour, call_event):
    event_id = call_event()
    named = {"optoutID": home("EiCreateOptoutState", state={"eventID": event_id})["id"]}
    assert commitment(home, event_id) == ("optedOut", [])
    change = {**named, "modificationNumber": 0, "state": {"schedule": [period(3, 9)]}}
    neighbour.refused(404, "no optout", "EiChangeOptoutState", **change)
    neighbour.refused(404, "no optout", "EiDeleteOptoutState", **named)
    neighbour.refused(404, "no optout", "EiRequestOptoutState", **named)
    neighbour.refused(404, "no event", "EiCreateOptoutState", state={"eventID": event_id})
    assert [home("EiChangeOptoutState", **change)] == home("EiRequestOptoutState")
    home.refused(409, "modification 1", "EiChangeOptoutState", **change)
    assert commitment(home, event_id) == ("altered", high((2, 3)))
    home("EiDeleteOptoutState", **named)
    assert commitment(home, event_id) == ("committed", high((2, 4)))
    home.refused(404, "deleted", "EiRequestOptoutState", **named)


def test_an_opt_out_must_say_when(home):
    home.refused(422, "name an event", "EiCreateOptoutState", state={})
    home.refused(400, "is over", "EiCreateOptoutState", state={"schedule": [period(-2, -1)]})


@pytest.mark.slow
def test_opting_in_undoes_an_opt_out_but_never_a_constraint(home, call_event):
    event_id = call_event(1, 5)
    home("EiCreateConstraint", limits={"behavior": "RESTRICT", "blackout": [period(1, 2)]})
    home("EiCreateOptoutState", state={"schedule": [period(4, 9)]})
    home("EiCreatedEvent", eventID=event_id, modificationNumber=0, optType="optIn")
    assert commitment(home, event_id) == ("altered", high((2, 4)))
    home("EiCreateOptoutState", state={"eventID": event_id, "optType": "optIn"})
    assert commitment(home, event_id) == ("altered", high((2, 5)))


def test_the_response_schedule_has_the_highest_level_of_real_events(operator, home, call_event):
    call_event(1, 5, level=2)
    call_event(2, 3)
    call_event(7, 8, test=True)
    operator("EiCancelEvent", eventID=call_event(8, 9))
    expected = [period(1, 2, level=2), period(2, 3, level=3), period(3, 5, level=2)]
    assert operator("EiRequestResponseSched", ven="home")["intervals"] == expected


@pytest.mark.slow
def test_a_vens_status_is_its_own_and_the_operators(home, neighbour, call_event):
    event_id = call_event()
    assert neighbour("EiRequestStatus")["events"] == []
    neighbour.refused(404, "no event", "EiRequestStatus", eventID=event_id)
    neighbour.refused(403, "Only an operator", "EiRequestStatus", ven="home")
    neighbour.refused(403, "Only an operator", "EiRequestResponseSched", ven="home")


@pytest.mark.slow
def test_a_ven_is_offline_once_it_has_long_been_silent(market, clock, operator, home):
    assert not operator("EiRequestStatus", ven="home")["offline"]
    clock.advance(HOUR)
    assert operator("EiRequestStatus", ven="home")["offline"]
    node = Node.open(market)
    node.saw(market.parties.roll().by_name["home"])
    node.store_seen()
    assert not operator("EiRequestStatus", ven="home")["offline"]
