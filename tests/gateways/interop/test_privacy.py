"""A party with a portfolio learns of no other household, through any binding."""

import pytest

from ecogrid.gateways.interop.json_binding import SERVICES
from ecogrid.market import log
from support.devices import SOAP_PATH, envelope, schedule_call
from support.interop import Ven, period
from support.openadr3 import Client

STRANGER = 7_654_321
SECRETS = (str(STRANGER), "hidden-arm", "next-door", "31337", "31.337")
READING = [op.name for ops in SERVICES.values() for op in ops if not op.writes]


@pytest.fixture
def stranger(market, vtn):
    market.streams.add("hidden-arm", flat=31337)
    market.assign(STRANGER, "hidden-arm")
    made = Ven(vtn.party("next-door", household=STRANGER))
    made.register()
    return made


def everything_told(party, stranger, events):
    """Every reply to what it can ask, about itself and about the stranger's objects."""
    http, login = party.vtn.http, party.login
    questions = [{}, {"ven": stranger.id}, {"party": stranger.id}]
    questions += [{"eventID": event} for event in events]
    replies = [party.post(name, **fields).text for name in READING for fields in questions]
    ven = Ven(party)
    for own_id in (ven.register()["ei:venID"] or "", stranger.id):
        ven.id = own_id
        for ask in (ven.poll, ven.request_events):
            ask()
            replies.append(ven.last.decode())
    client = Client(http, login)
    paths = ["/programs", "/events", "/vens", "/notifiers", f"/vens/{stranger.id}"]
    paths += [f"/events/{event}" for event in (*events, f"prices-{STRANGER}")]
    replies += [client.request("GET", path).text for path in paths]
    calls = schedule_call(None), envelope("<p:getPrice><double_1/></p:getPrice>")
    return "\n".join(replies + [http.post(SOAP_PATH, content=c, auth=login).text for c in calls])


@pytest.mark.slow
@pytest.mark.parametrize("role", [{"household": 1}, {"portfolio": [1, 2]}], ids=["one", "several"])
def test_no_reply_names_a_household_outside_the_portfolio(
    vtn, operator, stranger, call_event, role
):
    shared = call_event(streams=["spot", "hidden-arm"], households=[1, STRANGER])
    theirs = call_event(5, 6, streams=[], households=[STRANGER], comment=f"For {STRANGER}")
    stranger.news()
    stranger.party("EiCreateOptoutState", state={"eventID": shared, "reason": "next-door"})
    reason = f"{STRANGER} is in hidden-arm already"
    operator("EiChangeEvent", eventID=shared, modificationNumber=0, households=[1], reason=reason)

    told = everything_told(vtn.party("asking", **role), stranger, [shared, theirs])
    assert [secret for secret in SECRETS if secret in told] == []
    own = everything_told(stranger.party, stranger, [shared, theirs])
    assert [secret for secret in SECRETS if secret not in own] == []


def test_vens_get_the_reason_for_a_change_unless_it_is_of_whom_the_event_reaches(
    market, operator, ven, call_event
):
    name = call_event(households=[2])
    change = {"eventID": name, "modificationNumber": 0, "reason": "Wind"}
    operator("EiChangeEvent", **change, intervals=[period(2, 3, level=3)], streams=["spot"])
    assert ven.news()[name]["ei:modificationReason"] == "Wind"
    change |= {"modificationNumber": 1, "reason": "2 has moved out"}
    operator("EiChangeEvent", **change, households=[])
    assert ven.news()[name]["ei:modificationReason"] is None
    with market.context.store.read() as db:
        assert [each.reason for each in log.recent_changes(db, 1)] == ["2 has moved out"]
