"""Enveloped signatures over documents that were written in canonical form."""

from base64 import b64encode
from collections.abc import Sequence

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding

from ecogrid.errors import InputError
from ecogrid.wire import limits
from ecogrid.wire.pki import read_certificates, read_key
from ecogrid.wire.schemas import SIGNATURE, Format
from ecogrid.wire.xmldsig.algorithms import C14N, ENVELOPED, MIN_RSA_BITS, SHA1, SHA256, digest


class Signer:
    """An RSA key, its certificate, and the CAs between that and the one that readers trust."""

    def __init__(
        self,
        key: PrivateKeyTypes,
        certificate: x509.Certificate,
        chain: Sequence[x509.Certificate] = (),
        *,
        sha1: bool = False,
    ) -> None:
        if not isinstance(key, rsa.RSAPrivateKey) or key.key_size < MIN_RSA_BITS:
            raise InputError(f"The signing key must be RSA, of at least {MIN_RSA_BITS} bits.")
        if key.public_key() != certificate.public_key():
            raise InputError("The signing key does not belong to the signing certificate.")
        if len(chain) >= limits.MAX_CERTIFICATES:
            raise InputError(
                f"Readers take at most {limits.MAX_CERTIFICATES} certificates in a signature. "
                "Keep only the signer's and the CAs directly above it."
            )
        self.certificate = certificate
        self.chain = certificate, *chain
        self._key = key
        self._hash = SHA1 if sha1 else SHA256
        self._certificates = "".join(
            _base64_element("X509Certificate", each.public_bytes(Encoding.DER))
            for each in self.chain
        )

    @classmethod
    def from_pem(cls, key_pem: bytes, certificate_pem: bytes, *, sha1: bool = False) -> "Signer":
        """`certificate_pem` may hold the chain too, in any order."""
        key = read_key(key_pem)
        certificate, *chain = sorted(
            read_certificates(certificate_pem), key=lambda c: c.public_key() != key.public_key()
        )
        return cls(key, certificate, chain, sha1=sha1)

    def closing(self, form: Format, *content: bytes) -> bytes:
        """The `Signature` and the root's end tag, for the canonical bytes that go before them."""
        end_tag = f"</{form.root}>".encode()
        claim = (
            _method("CanonicalizationMethod", C14N)
            + _method("SignatureMethod", self._hash.signature_method)
            + f'<ds:Reference URI=""><ds:Transforms>{_method("Transform", ENVELOPED)}'
            + f"</ds:Transforms>{_method('DigestMethod', self._hash.digest_method)}"
            + _base64_element("DigestValue", digest(self._hash, *content, end_tag))
            + "</ds:Reference></ds:SignedInfo>"
        )
        ds = f'xmlns:ds="{SIGNATURE.namespace}"'
        # Inclusive C14N repeats on SignedInfo every namespace that is in scope there.
        canonical = f'<ds:SignedInfo xmlns="{form.namespace}" {ds}>{claim}'
        value = self._key.sign(canonical.encode(), padding.PKCS1v15(), self._hash.algorithm)
        return (
            f"<ds:Signature {ds}><ds:SignedInfo>{claim}{_base64_element('SignatureValue', value)}"
            f"<ds:KeyInfo><ds:X509Data>{self._certificates}</ds:X509Data></ds:KeyInfo>"
            "</ds:Signature>"
        ).encode() + end_tag


def _method(name: str, algorithm: str) -> str:
    return f'<ds:{name} Algorithm="{algorithm}"></ds:{name}>'


def _base64_element(name: str, value: bytes) -> str:
    return f"<ds:{name}>{b64encode(value).decode()}</ds:{name}>"
