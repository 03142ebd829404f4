"""Signed announcements and prices, on both paths of verification.

The first byte of an input chooses a format and a way in. Most ways sign the mutated bytes, since
nothing past the signature would be reached otherwise. A finding is an error that is not a
`VerificationError`, the two paths disagreeing, or a forgery that reads differently from what was
signed.
"""

import re
from functools import partial

import ecogrid.wire.general_path  # noqa: F401 (imported late otherwise, and so not instrumented)
from lxml import etree

from ecogrid.client.verifier import Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.wire import pki
from ecogrid.wire.announcements import read_announcement
from ecogrid.wire.compression import deflate, gzip_around
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.price_messages import read_prices
from ecogrid.wire.schemas import MEMBERSHIP, PRICES
from ecogrid.wire.signer import Signer
from ecogrid.wire.trust import Trust
from support.signing import DAY, HOUR, NOW, Publisher, series, stream
from support.tampering import agreed_verdict, content_of, sign_bytes, sign_xml, verdict

AS_IT_IS, SIGNED_BYTES, SIGNED_XML = WAYS = range(3)
FORMATS = MEMBERSHIP, PRICES
MAX_BYTES = 8192
VALUE = re.compile(rb'(?<==")[^"]+|(?<=>)[^<]+')
RECORD = re.compile(rb"<(\w+)[^<>]*>[^<>]*</\1>")
TOKENS = [
    *(b"<!--", b"-->", b"<![CDATA[", b"]]>", b"<?x ?>", b"<!DOCTYPE a>", b"&#xD;", b"&amp;"),
    *(b' xmlns=""', b' xmlns:a="urn:a"', b"<members>", b"</members>", b"></id>", b"/>"),
    *(b' xmlns:i="http://www.w3.org/2001/XMLSchema-instance"', b' i:type="a"', b' i:nil="1"'),
    *(b"T24:00:00", b"-02-29", b"+14:00", b"0000-", b"9999-12-31", b"2147483648", b' base="1"'),
]


class Target:
    """The signer's key is kept with the corpus, so that its signed inputs last from run to run."""

    def __init__(self, corpus):
        pem = corpus.with_name(f"{corpus.name}-key.pem")
        self.market = market = Publisher()
        if not pem.exists():
            pem.touch(mode=0o600)
            pem.write_bytes(market.identity.key_pem() + market.identity.certificate_pem())
        identity = pki.Identity.from_pem(pem.read_bytes(), pem.read_bytes())
        market.signer = Signer(identity.key, identity.certificate)
        self.trust = Trust([identity.certificate])
        self.readers = [
            partial(read, trust=self.trust, now=NOW, legacy=True)
            for read in (read_announcement, read_prices)
        ]
        a, b = stream("a"), stream("b & <c>")
        self.full = market.full(
            [(7, a, NOW, NOW + HOUR), (7, b, NOW + HOUR, None), (-1, a, NOW, None)]
        )
        self.samples = [
            (0, self.full),
            (0, market.changes([(7, a, NOW, NOW), (2**31 - 1, a, NOW - DAY, None)])),
            (1, market.prices(a, "rtm", series(NOW, ["412.50", None, "-0.01"]))),
        ]
        self.signed = [verdict(self.readers[form], data) for form, data in self.samples]

    def seeds(self):
        for form, data in self.samples:
            for way, body in [
                (AS_IT_IS, data),
                (AS_IT_IS, gzip_around(b"", data, deflate(data), b"")),
                (SIGNED_BYTES, content_of(data)),
                (SIGNED_XML, content_of(data)),
                (SIGNED_XML, content_of(data).replace(b"></id>", b" />\n")),
            ]:
                yield bytes([way * len(FORMATS) + form]) + body

    def __call__(self, data):
        if not data:
            return
        way, form = divmod(data[0] % (len(WAYS) * len(FORMATS)), len(FORMATS))
        message = data[1:]
        if way != AS_IT_IS:
            sign = sign_bytes if way == SIGNED_BYTES else sign_xml
            try:
                message = sign(message, self.market.signer, FORMATS[form])
            except etree.LxmlError:
                return
        read = agreed_verdict(self.readers[form], message)
        if read is None:
            return
        assert way != AS_IT_IS or read in self.signed, "a forgery was accepted"
        if FORMATS[form] is MEMBERSHIP:
            self.apply(message, [row[0] for row in read[-1]])

    def apply(self, message, households):
        verifier = Verifier(self.trust, legacy=True, clock=SimulatedClock(NOW))
        try:
            verifier.apply(message)
            verifier.apply(self.full)
        except VerificationError:
            pass
        if verifier.known:
            assert verifier.resolve_many(households) == [verifier.resolve(n) for n in households]
            for number in households:
                verifier.timeline(number)
