import pytest

from ecogrid.gateways.interop.services import events
from ecogrid.gateways.shared.levels import Level
from support.interop import period
from support.markets import HOUR, NOON

pytestmark = pytest.mark.slow


def test_an_event_goes_from_far_through_its_notice_and_recovery(clock, home, call_event):
    event_id = call_event(noticeSeconds=3600, recoverySeconds=3600)
    seen = []
    for _ in range(6):
        seen.append([event["status"] for event in home("EiRequestEvent")])
        clock.advance(HOUR)
    assert seen == [["far"], ["near"], ["active"], ["active"], ["completed"], []]
    assert [event["id"] for event in home("EiRequestEvent", ended=True)] == [event_id]


def test_a_ven_learns_only_its_own_part_of_an_event(market, home, neighbour, call_event):
    event_id = call_event(households=[7, 8])
    assert neighbour("EiRequestEvent") == []
    neighbour.refused(404, "no event", "EiRequestEvent", eventID=event_id)
    market.assign(2, "spot", start=NOON + 3 * HOUR)
    (whole,), (part,) = home("EiRequestEvent"), neighbour("EiRequestEvent")
    assert (whole["intervals"], whole["households"]) == ([period(2, 4, level=3)], [1])
    assert (part["intervals"], part["households"]) == ([period(3, 4, level=3)], [2])


def test_only_an_operator_creates_changes_or_cancels(home, call_event):
    event_id, intervals = call_event(), [period(1, 2, level=2)]
    home.refused(403, "operator", "EiCreateEvent", households=[1], intervals=intervals)
    home.refused(403, "operator", "EiChangeEvent", eventID=event_id, modificationNumber=0)
    home.refused(403, "operator", "EiCancelEvent", eventID=event_id)


def test_each_change_raises_the_modification_number_and_is_logged(market, operator, call_event):
    named = {"eventID": call_event()}
    assert operator("EiChangeEvent", **named, modificationNumber=0)["modificationNumber"] == 0
    changed = operator(
        "EiChangeEvent", **named, modificationNumber=0, streams=["peak"], reason="ice"
    )
    assert (changed["modificationNumber"], changed["streams"]) == (1, ["peak"])
    assert (market.log()[0].who, market.log()[0].reason) == ("desk", "ice")
    operator.refused(409, "modification 1, not 0", "EiChangeEvent", **named, modificationNumber=0)
    cancelled = operator("EiCancelEvent", **named)
    assert (cancelled["status"], cancelled["modificationNumber"]) == ("cancelled", 2)
    operator.refused(409, "cancelled", "EiChangeEvent", **named, modificationNumber=2)
    operator.refused(409, "cancelled", "EiCancelEvent", **named)
    operator.refused(404, "no event", "EiCancelEvent", eventID="event-0")


def test_a_change_leaves_what_has_passed_as_it_was(clock, operator, call_event):
    named = {"eventID": call_event()}
    clock.advance(3 * HOUR)
    wanted = [period(0, 5, level=2)]
    changed = operator("EiChangeEvent", **named, modificationNumber=0, intervals=wanted)
    assert changed["intervals"] == [period(2, 3, level=3), period(3, 5, level=2)]
    clock.advance(2 * HOUR)
    operator.refused(409, "completed", "EiCancelEvent", **named)


def test_an_event_needs_a_target_and_a_time_to_come(operator, call_event, monkeypatch):
    def refused(status, words, start=1, end=2, **fields):
        intervals = [period(start, end, level=3)]
        operator.refused(status, words, "EiCreateEvent", intervals=intervals, **fields)

    refused(400, "aimed at nobody")
    refused(404, "Did you mean 'spot'", streams=["spott"])
    refused(400, "in the past", start=-1, households=[1])
    refused(400, "31 days", end=800, households=[1])
    assert operator("EiRequestEvent") == []
    monkeypatch.setattr(events, "MAX_OPEN", 1)
    call_event()
    refused(409, "still to end", households=[1])


def test_a_ven_answers_only_the_present_version_of_its_own_event(home, neighbour, call_event):
    answer = {"eventID": call_event(), "modificationNumber": 0, "optType": "optOut"}
    neighbour.refused(404, "no event", "EiCreatedEvent", **answer)
    home.refused(409, "not 1", "EiCreatedEvent", **answer | {"modificationNumber": 1})
    home("EiCreatedEvent", **answer)
    assert home("EiRequestStatus")["events"][0]["outcome"] == "optedOut"
    home("EiCreatedEvent", **answer | {"optType": "optIn"})
    assert home("EiRequestStatus")["events"][0]["outcome"] == "committed"


def test_an_event_raises_the_dras_level_unless_it_is_a_test_or_cancelled(vtn, operator, call_event):
    def raised(household):
        spans = vtn.site.levels.of_household(household, vtn.site.upcoming.of_household(household))
        return [(span.start, span.end) for span in spans if span.level is Level.HIGH]

    call_event(test=True)
    assert raised(1) == []
    event_id = call_event()
    assert (raised(1), raised(2)) == ([(NOON + 2 * HOUR, NOON + 4 * HOUR)], [])
    operator("EiCancelEvent", eventID=event_id)
    assert raised(1) == []
