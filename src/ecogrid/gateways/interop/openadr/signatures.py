"""XML signatures as 2.0b shapes them: beside the message, with a time and a nonce."""

import hashlib
import secrets
from base64 import b64encode

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256 as Sha256
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree

from ecogrid.errors import InputError
from ecogrid.gateways.interop.openadr.writing import ROOT_NAMESPACE, leaf, tag
from ecogrid.market.directory import read_file
from ecogrid.market.market import Market
from ecogrid.model.times import format_utc
from ecogrid.wire.pki import Identity
from ecogrid.wire.xmldsig.algorithms import C14N, SHA256

# Inclusive C14N puts every namespace that is in scope on the element that it starts from.
_IN_SCOPE = f'{ROOT_NAMESPACE} xmlns:ds="http://www.w3.org/2000/09/xmldsig#"'
_PROPERTIES = "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties"


def fingerprint(certificate: x509.Certificate) -> str:
    """The last ten bytes of the SHA-256, by which OpenADR knows a certificate."""
    return certificate.fingerprint(Sha256())[-10:].hex(":").upper()


class Signatures:
    """Signs with the market's key. No optimizer's verifier takes a signature of this shape."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._loaded: tuple[bytes, Identity] | None = None

    def sign(self, message: str) -> str:
        identity = self._identity()
        if not isinstance(identity.key, rsa.RSAPrivateKey):
            raise InputError("The signing key must be RSA.")
        properties = (
            f'<ds:Object {_IN_SCOPE} Id="properties"><ds:SignatureProperties>'
            '<ds:SignatureProperty Target="#signature">'
            f'<dsp:ReplayProtect xmlns:dsp="{_PROPERTIES}">'
            f"{leaf('dsp:timestamp', format_utc(self._market.clock.now()))}"
            f"{leaf('dsp:nonce', f'n{secrets.token_hex(16)}')}"
            "</dsp:ReplayProtect></ds:SignatureProperty></ds:SignatureProperties></ds:Object>"
        )
        claim = (
            f'<ds:SignedInfo {_IN_SCOPE}><ds:CanonicalizationMethod Algorithm="{C14N}"/>'
            f'<ds:SignatureMethod Algorithm="{SHA256.signature_method}"/>'
            f"{_reference('oadrSignedObject', message)}{_reference('properties', properties)}"
            "</ds:SignedInfo>"
        )
        value = identity.key.sign(_canonical(claim), padding.PKCS1v15(), SHA256.algorithm)
        certificate = _base64("ds:X509Certificate", identity.certificate.public_bytes(Encoding.DER))
        return (
            f'<ds:Signature {_IN_SCOPE} Id="signature">{claim}{_base64("ds:SignatureValue", value)}'
            f"{tag('ds:KeyInfo', tag('ds:X509Data', certificate))}{properties}</ds:Signature>"
        )

    def _identity(self) -> Identity:
        pem, loaded = read_file(self._market.directory.signer, "the signing key"), self._loaded
        if loaded is None or loaded[0] != pem:
            self._loaded = loaded = pem, Identity.from_pem(pem, pem)
        return loaded[1]


def _reference(id: str, markup: str) -> str:
    digest = _base64("ds:DigestValue", hashlib.sha256(_canonical(markup)).digest())
    method = f'<ds:DigestMethod Algorithm="{SHA256.digest_method}"/>'
    return f'<ds:Reference URI="#{id}">{method}{digest}</ds:Reference>'


def _canonical(markup: str) -> bytes:
    return etree.tostring(etree.fromstring(markup), method="c14n")


def _base64(name: str, value: bytes) -> str:
    return leaf(name, b64encode(value).decode())
