import pytest

from ecogrid.gateways.interop import readings
from support.interop import at, period
from support.markets import DAY


def values(party, **fields):
    return [r["value"] for usage in party("EiRequestUsage", **fields) for r in usage["readings"]]


class TestOnEitherDatabase:
    @pytest.fixture
    def database(self, store):
        return store

    def test_usage_is_stored_corrected_and_withdrawn(self, operator, home):
        sent = [period(-2, -1, value="1200"), period(-1, 0, value=0.25)]
        named = {"usageID": home("EiCreateUsage", readings=sent)["id"]}
        assert values(home) == values(operator, ven="home") == ["1200", "0.25"]
        assert values(home, start=at(-1)) == ["0.25"]
        assert values(home, end=at(-1)) == ["1200"]
        home("EiChangeUsage", **named, readings=[period(-2, -1, value="-3")])
        assert values(home, **named) == ["-3"]
        assert home("EiCancelUsage", **named)["readings"] == 1
        home.refused(404, "no usage", "EiRequestUsage", **named)

    def test_a_reading_sent_twice_is_kept_once(self, home):
        for value in (1, 2):
            home("EiCreateUsage", readings=[period(-1, 0, value=value)] * 2)
        assert values(home) == ["2"]


@pytest.mark.slow
def test_usage_is_unknown_to_another_party(home, neighbour, trader):
    sent = [period(-1, 0, value=1)]
    named = {"usageID": home("EiCreateUsage", readings=sent)["id"]}
    assert values(neighbour) == []
    neighbour.refused(404, "no usage", "EiRequestUsage", **named)
    neighbour.refused(404, "no usage", "EiChangeUsage", **named, readings=sent)
    neighbour.refused(404, "no usage", "EiCancelUsage", **named)
    neighbour.refused(403, "Only an operator", "EiRequestUsage", ven="home")
    trader.refused(403, "no household", "EiCreateUsage", readings=sent)


def test_a_refused_change_leaves_the_readings_as_they_were(home, monkeypatch):
    named = {"usageID": home("EiCreateUsage", readings=[period(-1, 0, value=1)])["id"]}
    home.refused(400, "clock", "EiChangeUsage", **named, readings=[period(30, 31, value=2)])
    home.refused(422, "digits", "EiChangeUsage", **named, readings=[period(-1, 0, value="1e99")])
    monkeypatch.setattr(readings, "MAX_A_DAY", 1)
    two = [period(-2, -1, value=2), period(-1, 0, value=3)]
    home.refused(409, "a day", "EiChangeUsage", **named, readings=two)
    assert values(home) == ["1"]


def test_feedback_is_asked_for_supplied_and_cancelled(clock, operator, home):
    operator("EiCreateFeedback", ven="home", everySeconds=10)
    (asked,) = operator("EiCreateFeedback", ven="home", everySeconds=300)
    assert home("EiRequestResponseSched")["feedback"] == [asked]
    supplied = {"feedbackID": asked["id"], "readings": [{"start": at(0), "value": 21}]}
    assert home("EiCreatedFeedback", **supplied)["readings"] == 1
    assert values(home, usageID=asked["id"]) == ["21"]
    operator("EiCancelFeedback", feedbackID=asked["id"], ven="home")
    assert home("EiRequestResponseSched")["feedback"] == []
    clock.advance(DAY)
    home.refused(409, "cancelled", "EiCreatedFeedback", **supplied)


def test_feedback_is_between_the_operator_and_one_ven(operator, home, neighbour):
    home.refused(403, "operator", "EiCreateFeedback", ven="home", everySeconds=60)
    operator.refused(404, "No party", "EiCreateFeedback", ven="nobody", everySeconds=60)
    named = {"feedbackID": operator("EiCreateFeedback", ven="home", everySeconds=60)[0]["id"]}
    reading = {"start": at(0), "value": 1}
    neighbour.refused(404, "no feedback", "EiCreatedFeedback", **named, readings=[reading])
    neighbour.refused(404, "no feedback", "EiCancelFeedback", **named)
    neighbour.refused(403, "Only an operator", "EiCancelFeedback", **named, ven="home")
    assert home("EiCancelFeedback", **named)["cancelled"] == at(0)
