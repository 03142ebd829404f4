from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from ecogrid.gateways.interop.openadr import deliveries, polls
from ecogrid.gateways.interop.openadr.deliveries import PATIENCE
from support.interop import Ven, Xml, at, element, envelope, period, qualified, when
from support.markets import HOUR, MINUTE, NOON
from support.openleadr_peer import valid_message

pytestmark = pytest.mark.slow

PRICE = "ELECTRICITY_PRICE"


def outcome(party):
    return party("EiRequestStatus")["events"][0]["outcome"]


def opt(ven, name, more="", opt_type="optOut", request="r"):
    content = element("ei:optID", name) + element("ei:optType", opt_type) + ven.own_id + more
    return ven.send("EiOpt", "oadrCreateOpt", content + element("pyld:requestID", request))


def cancel_opt(ven, name):
    return ven.send("EiOpt", "oadrCancelOpt", element("ei:optID", name) + ven.own_id)


def test_prices_come_per_kwh_with_their_levels_and_then_polls_are_quiet(market, ven):
    market.prices.set("spot", "3000.5", start=NOON + HOUR, end=NOON + 2 * HOUR)
    event = ven.news()["prices-1"]
    times = [(at(0), "PT3600S"), (at(1), "PT3600S"), (at(2), "PT122400S")]
    for name, values in ((PRICE, ("0.500", "3.0005", "0.500")), ("SIMPLE", "020")):
        assert event.signal(name) == [(*t, v) for t, v in zip(times, values, strict=True)]
    assert event["oadr:currencyPerKWh/oadr:itemUnits"] == "DKK"
    assert (event.version(), event["ei:currentValue//ei:value"]) == (("active", 0), "0.500")
    assert ven.is_quiet()


def test_time_modifies_the_prices_only_when_an_interval_ends_or_a_day_is_added(market, clock, ven):
    market.prices.set("spot", 1, start=NOON + HOUR, end=NOON + 2 * HOUR)
    first = ven.news()["prices-1"].signal(PRICE)
    clock.advance(59 * MINUTE)
    market.assign(2, "spot")
    assert ven.is_quiet()
    assert ven.request_events().events()["prices-1"].signal(PRICE) == first
    clock.advance(MINUTE)
    assert ven.news()["prices-1"].signal(PRICE) == first[1:]
    clock.advance(11 * HOUR)
    assert ven.news()["prices-1"].signal(PRICE) == [(at(12), "PT172800S", "0.500")]


def test_a_gap_in_the_prices_is_never_filled(market, ven):
    market.unassign(1, start=NOON + HOUR, end=NOON + 2 * HOUR)
    assert {name: event.signal(PRICE) for name, event in ven.news().items()} == {
        "prices-1": [(at(0), "PT3600S", "0.500")],
        "prices-1-part2": [(at(2), "PT122400S", "0.500")],
    }


def test_prices_are_cancelled_by_unassigning_and_come_back_as_a_new_event(market, ven):
    ven.news()
    market.unassign(1)
    assert ven.news()["prices-1"].version() == ("cancelled", 1)
    assert ven.request_events().events() == {}
    market.assign(1, "peak")
    assert {name: e.version() for name, e in ven.news().items()} == {"prices-1.2": ("active", 0)}


def test_events_that_a_ven_has_not_confirmed_are_sent_again(clock, ven):
    assert [*ven.poll().events()] == ["prices-1"]
    assert ven.is_quiet()
    clock.advance(PATIENCE)
    assert ven.news()["prices-1"].version() == ("active", 0)
    clock.advance(PATIENCE)
    assert ven.is_quiet()


def test_an_event_is_sent_changed_and_cancelled(clock, operator, ven, call_event):
    name = call_event(0, 2, noticeSeconds=600, recoverySeconds=900, test=True, comment="<b> & ø")
    events = ven.news()
    assert [*events] == [name, "prices-1"]
    assert [*ven.request_events(element("pyld:replyLimit", 1)).events()] == [name]
    event = events[name]
    assert event.signal("SIMPLE") == [(at(0), "PT7200S", "2")]
    assert (event["ei:testEvent"], event["ei:vtnComment"]) == ("true", "<b> & ø")
    assert (event["ei:x-eiNotification/*"], event["ei:x-eiRecovery/*"]) == ("PT600S", "PT900S")
    operator("EiChangeEvent", eventID=name, modificationNumber=0, comment="")
    assert ven.news()[name].version() == ("active", 1)
    operator("EiCancelEvent", eventID=name)
    assert ven.poll().events()[name].version() == ("cancelled", 2)
    clock.advance(PATIENCE)
    assert ven.news()[name].version() == ("cancelled", 3)
    assert [*ven.request_events().events()] == ["prices-1"]


def test_a_constraint_reshapes_the_event_that_its_ven_is_sent(home, ven, call_event):
    name = call_event(2, 5)
    ven.news()
    assert ven.is_quiet()
    home("EiCreateConstraint", limits={"behavior": "RESTRICT", "blackout": [period(3, 4)]})
    event = ven.news()[name]
    assert (event.version(), [i[2] for i in event.signal("SIMPLE")]) == (("far", 1), [*"202"])
    assert home("EiRequestStatus")["events"][0]["answeredModificationNumber"] == 0
    home("EiCreateConstraint", limits={"behavior": "REJECT", "blackout": [period(2, 3)]})
    assert ven.news()[name].version() == ("cancelled", 2)


def test_an_answer_counts_only_for_the_version_and_the_ven_it_was_sent(ven, neighbour, call_event):
    name, other = call_event(), Ven(neighbour)
    ven.news()
    assert other.answer((name, 0, "optOut")).code == opt(other, "o", qualified(name, 0)).code == 452
    assert ven.answer((name, 1, "optOut")).code == 450
    assert ven.answer((name, 0, "perhaps")).code == 454
    assert outcome(ven.party) == "committed"
    assert ven.answer(("unknown", 0, "optIn"), (name, 0, "optOut")).code == 452
    assert outcome(ven.party) == "optedOut"


def test_an_opt_holds_until_its_own_ven_cancels_it(ven, neighbour, call_event):
    name = call_event()
    ven.news()
    assert opt(ven, "mine", qualified(name, 0))["ei:optID"] == "mine"
    ven.answer((name, 0, "optIn"))
    assert cancel_opt(Ven(neighbour), "mine").code == 452
    assert outcome(ven.party) == "optedOut"
    assert cancel_opt(ven, "mine").code == cancel_opt(ven, "mine").code == 200
    assert opt(ven, "mine", qualified(name, 0)).code == 200
    assert outcome(ven.party) == "committed", "a late retry acted again"
    opt(ven, "mine", qualified(name, 0), request="another")
    assert outcome(ven.party) == "optedOut"


@pytest.mark.parametrize(("duration", "until"), [("PT1H", [period(4, 5, level=3)]), ("PT0S", [])])
def test_an_opt_schedule_covers_its_periods_or_all_that_follows(ven, call_event, duration, until):
    call_event(2, 5)
    properties = f"<xcal:properties>{when(at(3), duration)}</xcal:properties>"
    components = f"<xcal:components><xcal:available>{properties}</xcal:available></xcal:components>"
    assert opt(ven, "away", f"<xcal:vavailability>{components}</xcal:vavailability>").code == 200
    assert ven.party("EiRequestResponseSched")["intervals"] == [period(2, 3, level=3), *until]


def values(event):
    return [value for _, _, value in event.signal("SIMPLE")]


def test_the_prices_have_a_context_of_their_own_and_never_say_normal_during_an_event(
    ven, call_event
):
    name = call_event(0, 2)
    call_event(3, 4, test=True)
    events = ven.news()
    assert events[name]["emix:marketContext"] != events["prices-1"]["emix:marketContext"]
    assert events["prices-1"].signal("SIMPLE") == [
        (at(0), "PT7200S", "2"),
        (at(2), "PT122400S", "0"),
    ]
    opt(ven, "no", qualified(name, 0))
    assert values(ven.news()["prices-1"]) == ["0"]


def test_operators_events_never_overlap_and_the_higher_level_wins(operator, ven, call_event):
    long, short = call_event(1, 5, level=2), call_event(2, 3)
    events = ven.news()
    assert {name: e.signal("SIMPLE") for name, e in events.items() if name != "prices-1"} == {
        long: [(at(1), "PT3600S", "1")],
        short: [(at(2), "PT3600S", "2")],
        f"{long}-part2": [(at(3), "PT7200S", "1")],
    }
    operator("EiCancelEvent", eventID=short)
    events = ven.news()
    assert events[long].signal("SIMPLE") == [(at(1), "PT14400S", "1")]
    assert events[short].version() == events[f"{long}-part2"].version() == ("cancelled", 1)


def test_opting_out_of_one_part_is_opting_out_of_the_event(ven, call_event):
    long, _ = call_event(1, 5, level=2), call_event(2, 3)
    ven.poll()
    assert ven.answer((f"{long}-part2", 0, "optOut"), (long, 0, "optIn")).code == 200
    assert ven.party("EiRequestResponseSched")["intervals"] == [period(2, 3, level=3)]


def test_each_modification_has_a_later_time_of_creation(market, clock, ven):
    times = []
    for price, wait in ((1, 0), (2, 1), (3, 0)):
        market.streams.edit("spot", flat=price)
        times.append(ven.news()["prices-1"]["ei:createdDateTime"])
        clock.advance(wait * MINUTE)
    assert times == [at(0), at(1 / 3600), at(1 / 60)]


def test_an_opt_for_a_version_that_was_never_sent_is_refused(ven, call_event):
    name = call_event()
    ven.news()
    assert opt(ven, "mine", qualified(name, 7)).code == 450
    assert outcome(ven.party) == "committed"


def test_an_opt_for_one_resource_is_recorded_and_leaves_the_ven_committed(ven, call_event):
    name = call_event()
    ven.news()

    def aimed(kind, text):
        return qualified(name, 0) + f"<ei:eiTarget>{element(kind, text)}</ei:eiTarget>"

    assert opt(ven, "a", aimed("ei:resourceID", "sauna")).code == 200
    assert opt(ven, "b", aimed("ei:groupID", "street")).code == 454
    assert opt(ven, "c", aimed("ei:venID", "neighbour")).code == 463
    assert [o["state"]["resources"] for o in ven.party("EiRequestOptoutState")] == [["sauna"]]
    assert outcome(ven.party) == "committed"
    assert opt(ven, "d", aimed("ei:venID", ven.id)).code == 200
    assert outcome(ven.party) == "optedOut"


def test_vens_that_poll_together_each_get_their_own(vtn, market, call_event):
    name = call_event(streams=[], households=[1])
    vens = [Ven(vtn.party(f"ven{n}", household=1 + n % 2)) for n in range(8)]
    for each in vens:
        each.register()
    with ThreadPoolExecutor(len(vens)) as pool:
        replies = [*pool.map(lambda v: v.post("OadrPoll", envelope("oadrPoll", v.own_id)), vens)]
    for n, (each, reply) in enumerate(zip(vens, replies, strict=True)):
        events = Xml(valid_message(reply.content)).events()
        assert {*events} == ({"prices-2"} if n % 2 else {"prices-1", name})
        assert {event["ei:venID"] for event in events.values()} == {each.id}


def test_working_ahead_for_the_others_hides_no_news(vtn, market, ven, monkeypatch):
    monkeypatch.setattr(polls, "_MISSES_BEFORE_LOOKING_AHEAD", 0)
    second, third = (Ven(vtn.party(name, household=2)) for name in ("second", "third"))
    for each in (second, third):
        each.register()
    for each in (ven, second, third):
        each.news()
    market.streams.edit("spot", flat=1)
    assert second.is_quiet()
    with monkeypatch.context() as patched:
        patched.delattr(deliveries, "plans")
        assert third.is_quiet()
    assert ven.news()["prices-1"].signal(PRICE)[-1][2] == "0.001"
    market.streams.edit("peak", flat=2)
    assert ven.is_quiet()
    assert third.news()["prices-2"].signal(PRICE)[-1][2] == "0.002"


class TestOnEitherDatabase:
    @pytest.fixture
    def database(self, store):
        return store

    def test_a_reassignment_modifies_the_prices_and_cancels_the_old_streams_event(
        self, vtn, market, clock, ven, call_event
    ):
        name = call_event()
        ven.news()
        vtn.restart()
        assert ven.is_quiet()
        clock.advance(timedelta(seconds=90.5))
        market.assign(1, "peak")
        events = ven.news()
        assert events["prices-1"].version() == ("active", 1)
        assert events["prices-1"].signal(PRICE) == [(at(0.025), "PT129510S", "2.000")]
        assert events[name].version() == ("cancelled", 1)
