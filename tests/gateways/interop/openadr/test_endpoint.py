import pytest
from hypothesis import HealthCheck, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from lxml import etree
from signxml import SignatureConfiguration, XMLVerifier
from signxml.exceptions import InvalidDigest

from ecogrid.errors import InputError
from support.interop import (
    OPENADR,
    Party,
    Ven,
    Vtn,
    element,
    envelope,
    interop_market,
    registration_request,
)
from support.openleadr_peer import valid_message

pytestmark = pytest.mark.slow

trusting = pytest.mark.parametrize("settings", [{"trust_ven_names": True}], ids=["trusting"])


def cancel_registration(ven, registration_id):
    content = element("pyld:requestID", "r") + element("ei:registrationID", registration_id)
    return ven.send("EiRegisterParty", "oadrCancelPartyRegistration", content)


def test_a_ven_queries_registers_and_cancels(vtn):
    ven = Ven(vtn.party("home", household=1, register=False))
    query = "EiRegisterParty", "oadrQueryRegistration", element("pyld:requestID", "<&>")
    asked = ven.send(*query)
    assert (asked["ei:registrationID"], asked["pyld:requestID"]) == (None, "<&>")
    assert asked["oadr:oadrRequestedOadrPollFreq/xcal:duration"] == "PT5S"
    assert ven.poll().name == "oadrRequestReregistration"
    assert ven.request_events().code == 463
    made = ven.register()["ei:registrationID"]
    assert ven.register()["ei:registrationID"] == ven.send(*query)["ei:registrationID"] == made
    ven.news()
    assert ven.is_quiet()
    assert cancel_registration(ven, made).code == cancel_registration(ven, made).code == 200
    assert ven.poll().name == "oadrRequestReregistration"
    assert ven.send("EiRegisterParty", "oadrResponse", "").code == 200


def test_a_ven_cannot_speak_for_another(ven, neighbour, trader):
    other = Ven(neighbour)
    assert cancel_registration(ven, other.register()["ei:registrationID"]).code == 452
    ven.news()
    assert ven.is_quiet()
    ven.id = other.id
    assert ven.poll().code == ven.request_events().code == ven.answer().code == 463
    assert Ven(trader).register().code == 463


def test_only_pull_over_simple_http_is_offered(ven):
    assert ven.register(transport="xmpp").code == 454


def test_a_name_alone_admits_nobody_by_default(vtn, home):
    body = envelope("oadrCreatePartyRegistration", registration_request("home"))
    reply = Ven(Party(vtn, "home", None)).post("EiRegisterParty", body)
    assert (reply.status_code, reply.headers["www-authenticate"][:5]) == (401, "Basic")


def test_a_removed_party_is_refused_at_its_next_poll(market, ven):
    ven.news()
    assert ven.is_quiet()
    market.parties.remove("home")
    assert ven.post("OadrPoll", envelope("oadrPoll", ven.own_id)).status_code == 401


@trusting
def test_a_trusted_name_admits_a_ven_over_openadr_and_nothing_else(vtn, home, operator):
    ven = Ven(Party(vtn, "home", None))
    assert ven.register().code == 200
    assert [*ven.news()] == ["prices-1"]
    ven.party.refused(401, "Log in", "EiRequestStatus")
    for name in ("desk", "stranger"):
        refused = Ven(Party(vtn, name, None)).register()
        assert (refused.code, refused["ei:registrationID"]) == (463, None)
    wrong = Ven(Party(vtn, "home", ("home", "wrong")))
    assert wrong.post("OadrPoll", envelope("oadrPoll", ven.own_id)).status_code == 401


def test_names_are_never_trusted_behind_a_proxy(tmp_path):
    tables = {"settings": {"trust_ven_names": True}, "http": {"proxies": ["127.0.0.1"]}}
    with (
        interop_market(tmp_path / "m", **tables) as market,
        pytest.raises(InputError, match="pose"),
    ):
        Vtn(market)


def test_what_is_not_a_message_for_that_address_is_refused(vtn, ven):
    poll = envelope("oadrPoll", ven.own_id)
    for body in ("", "{}", "<a/>", poll[:-5], '<!DOCTYPE a [<!ENTITY e "x">]>' + poll):
        assert ven.post("OadrPoll", body).status_code == 400
    assert vtn.http.get(f"{OPENADR}/OadrPoll").status_code == 405
    assert ven.send("EiEvent", "oadrPoll", ven.own_id).code == 453
    assert ven.send("EiEvent", "oadrCreateReport", ven.own_id).code == 453


def test_a_ven_that_asks_for_signatures_gets_them_on_every_reply(market, ven):
    def verify(xml):
        certificate, two = market.keys.signer().certificate, {"expect_references": 2}
        configuration = SignatureConfiguration(verification_time=market.clock.now(), **two)
        XMLVerifier().verify(xml, x509_cert=certificate, expect_config=configuration)

    assert b"ds:Signature" not in ven.last
    ven.register(signatures="true")
    for exchange in (ven.request_events, ven.poll, ven.poll):
        exchange()
        verify(ven.last)
    with pytest.raises(InvalidDigest):
        verify(ven.last.replace(b">200<", b">201<"))


_EVERY_FIELD = """
<pyld:requestID>r</pyld:requestID><ei:optID>o</ei:optID><ei:optType>optOut</ei:optType>
<ei:optReason>economic</ei:optReason><ei:registrationID>x</ei:registrationID>
<xcal:vavailability><xcal:components><xcal:available><xcal:properties>
<xcal:dtstart><xcal:date-time>2027-01-13T00:00:00Z</xcal:date-time></xcal:dtstart>
<xcal:duration><xcal:duration>PT1H</xcal:duration></xcal:duration>
</xcal:properties></xcal:available></xcal:components></xcal:vavailability>
<oadr:oadrReport><oadr:oadrReportDescription><ei:rID>p</ei:rID><ei:reportType>usage</ei:reportType>
<oadr:oadrSamplingRate><oadr:oadrMinPeriod>PT1M</oadr:oadrMinPeriod></oadr:oadrSamplingRate>
</oadr:oadrReportDescription><ei:reportSpecifierID>s</ei:reportSpecifierID></oadr:oadrReport>
"""
_AWKWARD = ["", "-1", "9" * 600, "P99999999Y", "P90Y", "9999-12-31T23:59:59-14:00", "a\nb", "]]>"]


@hypothesis_settings(max_examples=150, suppress_health_check=[*HealthCheck])
@given(st.data())
def test_any_text_in_any_field_gets_a_valid_reply(ven, data):
    messages = [("EiOpt", "oadrCreateOpt"), ("EiOpt", "oadrCancelOpt")]
    service, name = data.draw(st.sampled_from([*messages, ("EiReport", "oadrRegisterReport")]))
    root = etree.fromstring(envelope(name, _EVERY_FIELD))
    leaf = data.draw(st.sampled_from([each for each in root.iter() if not len(each)]))
    leaf.text = data.draw(st.sampled_from(_AWKWARD))
    reply = ven.post(service, etree.tostring(root))
    assert reply.status_code == 200
    valid_message(reply.content)
