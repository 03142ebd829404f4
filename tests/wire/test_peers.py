"""What we sign, others verify; and what they sign, we read."""

import gzip
import subprocess
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
import xmlschema
from signxml import XMLVerifier

from ecogrid.client.verifier import Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.model.streams import Stream, Update
from ecogrid.wire.announcements import Draft, read_announcement
from ecogrid.wire.errors import LegacyError
from ecogrid.wire.schemas import (
    CONFIRMATION,
    MEMBERSHIP,
    PORTFOLIO_CONFIRMATION,
    PRICES,
    schema_path,
)
from ecogrid.wire.trust import Trust
from support.environment import ROOT, require_program
from support.signing import HOUR, NOW, members, series, stream
from support.tampering import content_of, swap
from support.xmldsig import signxml_sign, xmlsec1_verifies

AWKWARD = "Rønne & <Nexø> \"1\" '2' ]]> \r\n\t \x85 \u2028 🔌 &amp; ?> <!-- "
AWKWARD_STREAM = Stream("a&<\">'ø", *[AWKWARD] * 5)
ROWS = [(-(2**31), AWKWARD_STREAM, NOW, NOW + HOUR), (7, stream("b"), NOW, None)]
MOVE = datetime(2013, 5, 18, 13, tzinfo=UTC)


def pilot_announcement(update, rtm_broker):
    """The facts of the format's two examples, laid out as the pilot did, before signing."""

    def entry(uuid, name, broker, topic, intervals):
        return f"""
  <pricestreams id="{uuid}">
    <name>{name}.properties</name>
    <brokerURL>tcp://{broker}:61616</brokerURL>
    <rtmTopic>ecogrideu.{topic}.rtm</rtmTopic>
    <hourlyForecastTopic>ecogrideu.{topic}.hourly</hourlyForecastTopic>
    <dailyForecastTopic>ecogrideu.{topic}.daily</dailyForecastTopic>
    <members>
      {" ".join(f"<id {interval} />" for interval in intervals)}
    </members>
  </pricestreams>"""

    before, move = '"2013-05-17T13:00:00.000Z"', '"2013-05-18T13:00:00.000Z"'
    moved = [f'dsoInstallNumber="77777" from={move}']
    others = [f'dsoInstallNumber="{number}" from={before}' for number in (99999, 88888, 77777)]
    others[-1] += f" to={move}"
    # The second namespace lacks a "d" in the examples too.
    return (
        f'<{MEMBERSHIP.root} xmlns="{MEMBERSHIP.namespace}"'
        f' xmlns:ns2="http://www.w3.org/2000/09/xmlsig#">\n  <update>{update}</update>'
        + entry("4be65a19-4902-4492-9299-17b9dee3637f", "mqproxy", "mqbroker1", "mqproxy", moved)
        + entry("ef2d705e-3757-4e23-8f7d-bafae60c4b8d", "rtm", rtm_broker, "rtmp", others)
        + f"\n</{MEMBERSHIP.root}>"
    ).encode()


@pytest.fixture(
    params=[
        "full",
        "changes",
        "gzipped",
        "prices",
        "no prices",
        "party's",
        "confirmation",
        "of portfolios",
    ]
)
def ours(request, market):
    full = market.full(ROWS, market=AWKWARD)
    return {
        "full": full,
        "changes": market.changes(ROWS),
        "gzipped": gzip.decompress(market.full(ROWS, gzip_above=0)),
        "prices": market.prices(AWKWARD_STREAM, "rtm", series(NOW, ["-0.01", 0]), market=AWKWARD),
        "no prices": market.prices(stream("a"), "daily", []),
        "party's": market.full(ROWS, party=AWKWARD, households=2, slot_seconds=300),
        "confirmation": market.confirmation(market=AWKWARD, full=1),
        "of portfolios": market.portfolio_confirmation(2, 5),
    }[request.param]


def test_the_jdk_verifies_what_we_sign(jdk, market, ours):
    assert jdk.verifies(ours, market.identity)
    assert not jdk.verifies(swap(ours, b"2026", b"2027"), market.identity)


def test_xmlsec1_verifies_what_we_sign(market, ours, tmp_path):
    assert xmlsec1_verifies(ours, market.ca, tmp_path)
    assert not xmlsec1_verifies(swap(ours, b"2026", b"2027"), market.ca, tmp_path)


def test_stock_signxml_verifies_what_we_sign(market, ours, tmp_path):
    (tmp_path / "ca.pem").write_bytes(market.trust_pem)
    result = XMLVerifier().verify(ours, ca_pem_file=str(tmp_path / "ca.pem"))
    assert result.signed_data.startswith(content_of(ours))


def test_what_we_sign_is_valid_under_our_schemas(ours):
    forms = MEMBERSHIP, PRICES, CONFIRMATION, PORTFOLIO_CONFIRMATION
    form = next(each for each in forms if each.root.encode() in ours)
    schema = xmlschema.XMLSchema(schema_path(form), allow="local")
    schema.validate(ours)
    assert not schema.is_valid(ours.replace(b"ds:SignatureValue", b"ds:Value"))


def test_the_unsigned_announcement_is_valid_under_our_schema():
    unsigned = Draft(Update.FULL, members(ROWS)).unsigned()
    assert xmlschema.XMLSchema(schema_path(MEMBERSHIP), allow="local").is_valid(unsigned)


def test_the_pilots_examples_signed_by_the_jdk_move_77777_at_the_exact_instant(
    jdk, market, both_paths
):
    verifier = Verifier(market.trust, legacy=True)
    for update, broker in [("full", "mqbroker1"), ("changes", "fern-dev")]:
        signed = jdk.sign(pilot_announcement(update, broker), market.identity, sha1=True)
        assert b'<Signature xmlns="http://www.w3.org/2000/09/xmldsig#">' in signed
        with pytest.raises(LegacyError):
            Verifier(market.trust).apply(signed)

        assert verifier.apply(signed).outcome == "applied"

        before = verifier.resolve(77777, at=MOVE - timedelta(microseconds=1))
        assert (before.name, before.broker_url) == ("rtm.properties", f"tcp://{broker}:61616")
        assert verifier.resolve(77777, at=MOVE).name == "mqproxy.properties"
        assert verifier.resolve(88888).rtm_topic == "ecogrideu.rtmp.rtm"
        assert xmlschema.XMLSchema(schema_path(MEMBERSHIP), allow="local").is_valid(signed)


def test_our_content_signed_by_others_reads_the_same(jdk, market, both_paths):
    ours = market.full(ROWS)
    unsigned = content_of(ours) + f"</{MEMBERSHIP.root}>".encode()
    expected = read_announcement(ours, market.trust, NOW)
    for signed in jdk.sign(unsigned, market.identity), signxml_sign(unsigned, market.identity):
        read = read_announcement(signed, market.trust, NOW)
        assert replace(read, members=expected.members) == expected
        assert read.members.streams == (AWKWARD_STREAM, stream("b"))


def test_the_public_example_verifies_with_the_public_test_ca():
    verifier = Verifier(Trust.from_file(ROOT / "certs/example-ca.pem"), clock=SimulatedClock(NOW))
    verifier.apply((ROOT / "certs/example-full.xml").read_bytes())
    assert verifier.resolve(77777).name == "control"


def test_gzip_itself_reads_what_we_gzip(market):
    draft, stamp = Draft(Update.FULL, members(ROWS), gzip_above=0), market.stamp()
    packed = draft.sign(stamp, market.signer)
    unpacked = subprocess.run([require_program("gzip"), "-d"], input=packed, capture_output=True)
    assert (unpacked.returncode, unpacked.stderr) == (0, b"")
    assert unpacked.stdout == Draft(Update.FULL, members(ROWS)).sign(stamp, market.signer)
