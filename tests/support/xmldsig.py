"""Other implementations of XML Signature: the JDK, xmlsec1 and stock signxml."""

import subprocess
from base64 import b64decode, b64encode
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from lxml import etree
from signxml import CanonicalizationMethod, XMLSigner

from ecogrid.wire.schemas import SIGNATURE
from ecogrid.wire.xmldsig.algorithms import C14N, ENVELOPED, SHA256
from support.environment import require_program


class Jdk:
    def __init__(self, process):
        self._process = process

    def verifies(self, xml, identity):
        return self._ask(b"verify", xml, identity.certificate_pem()) == b"true"

    def sign(self, xml, identity, *, sha1=False):
        """In the pilot's shape: `Signature` sets the default namespace."""
        key = identity.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
        verb = b"sha1" if sha1 else b"sha256"
        return b64decode(self._ask(verb, xml, identity.certificate_pem(), key))

    def _ask(self, verb, *values):
        self._process.stdin.write(b" ".join([verb, *map(b64encode, values)]) + b"\n")
        self._process.stdin.flush()
        answer = self._process.stdout.readline().strip()
        assert answer, "the JDK stopped"
        return answer


@contextmanager
def running_jdk():
    require_program("javac")
    source = Path(__file__).with_name("XmlDsig.java")
    command = [require_program("java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", source]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Jdk(process)


def xmlsec1_verifies(xml, ca, folder):
    (folder / "ca.pem").write_bytes(ca.certificate_pem())
    (folder / "message.xml").write_bytes(xml)
    command = [require_program("xmlsec1"), "--verify", "--trusted-pem", "ca.pem", "message.xml"]
    return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


def xmlsec1_sign(xml, identity, folder):
    """With the indented template, and all of the key's particulars, that people give xmlsec1."""
    template = f"""<sig:Signature xmlns:sig="{SIGNATURE.namespace}" Id="signature">
    <sig:SignedInfo>
      <!-- what is signed -->
      <sig:CanonicalizationMethod Algorithm="{C14N}"/>
      <sig:SignatureMethod Algorithm="{SHA256.signature_method}"/>
      <sig:Reference URI="">
        <sig:Transforms> <sig:Transform Algorithm="{ENVELOPED}"/> </sig:Transforms>
        <sig:DigestMethod Algorithm="{SHA256.digest_method}"/> <sig:DigestValue/>
      </sig:Reference>
    </sig:SignedInfo>
    <sig:SignatureValue/>
    <sig:KeyInfo>
      <sig:KeyValue/>
      <sig:X509Data>
        <sig:X509SubjectName/> <sig:X509IssuerSerial/> <sig:X509SKI/> <sig:X509Certificate/>
      </sig:X509Data>
    </sig:KeyInfo>\n  </sig:Signature>\n"""
    end = xml.rindex(b"</")
    (folder / "template.xml").write_bytes(xml[:end] + template.encode() + xml[end:])
    (folder / "key.pem").write_bytes(identity.key_pem())
    (folder / "signer.pem").write_bytes(identity.certificate_pem())
    command = [require_program("xmlsec1"), "--sign", "--privkey-pem", "key.pem,signer.pem"]
    return subprocess.check_output([*command, "template.xml"], cwd=folder)


def signxml_sign(xml, identity, *, enveloped_alone=True, reference_uri=None, **settings):
    settings.setdefault("c14n_algorithm", CanonicalizationMethod.CANONICAL_XML_1_0)
    signed = XMLSigner(**settings).sign(
        etree.fromstring(xml),
        key=identity.key,
        cert=[identity.certificate],
        reference_uri=reference_uri,
        exclude_c14n_transform_element=enveloped_alone,
    )
    return etree.tostring(signed)
