"""What a single certificate may do.

cryptography's own path validator follows the Web's profile, and so refuses the version 1 and
nearly bare certificates that `openssl x509 -req` makes. It has no CRLs either.
"""

from datetime import datetime
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import ExtensionOID

from ecogrid.model.times import format_utc
from ecogrid.wire.xmldsig.algorithms import MIN_RSA_BITS

_Extension = TypeVar("_Extension", bound=x509.ExtensionType)

Chain = tuple[x509.Certificate, ...]
"""A signer's certificate, and then those that came with it."""

UNREADABLE = (
    ValueError,
    TypeError,
    KeyError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)
"""What cryptography raises over a damaged certificate."""

_UNDERSTOOD = {
    ExtensionOID.BASIC_CONSTRAINTS,
    ExtensionOID.KEY_USAGE,
    ExtensionOID.EXTENDED_KEY_USAGE,
    ExtensionOID.SUBJECT_ALTERNATIVE_NAME,
    ExtensionOID.CERTIFICATE_POLICIES,
}


def read_fully(certificate: x509.Certificate) -> x509.Certificate:
    """Raise one of `UNREADABLE` now; cryptography parses most parts only when they are used."""
    certificate.public_key()
    _ = certificate.extensions, certificate.issuer, describe(certificate)
    _ = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    return certificate


def describe(certificate: x509.Certificate) -> str:
    return repr(certificate.subject.rfc4514_string()[:200])


def fault(certificate: x509.Certificate, now: datetime) -> str | None:
    """Why a certificate cannot be relied on at `now`, whoever issued it."""
    if now < certificate.not_valid_before_utc:
        return f"is not valid until {format_utc(certificate.not_valid_before_utc)}"
    if now > certificate.not_valid_after_utc:
        return f"expired at {format_utc(certificate.not_valid_after_utc)}"
    if not _has_strong_key(certificate):
        return f"has a weak key: the least is {MIN_RSA_BITS} bits for RSA and 256 for a curve"
    for extension in certificate.extensions:
        if extension.critical and extension.oid not in _UNDERSTOOD:
            return f"has the critical extension {extension.oid.dotted_string}, which is not checked"
    return None


def may_sign_messages(certificate: x509.Certificate) -> bool:
    usage = _extension(certificate, x509.KeyUsage)
    return usage is None or usage.digital_signature or usage.content_commitment


def may_issue(certificate: x509.Certificate, cas_below: int, *, trusted: bool) -> bool:
    constraints = _extension(certificate, x509.BasicConstraints)
    usage = _extension(certificate, x509.KeyUsage)
    if constraints is None:
        # As OpenSSL has it: a root that the caller names may be version 1, which has no way to
        # say that it is a CA, or may say so by its key usage alone.
        root = trusted and certificate.subject == certificate.issuer
        return root and (usage.key_cert_sign if usage else certificate.version is x509.Version.v1)
    return (
        constraints.ca
        and (constraints.path_length is None or cas_below <= constraints.path_length)
        and (usage is None or usage.key_cert_sign)
    )


def issued(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        if isinstance(certificate.signature_hash_algorithm, hashes.SHA1 | hashes.MD5):
            return False
        certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, *UNREADABLE):
        return False
    return True


def issued_crl(issuer: x509.Certificate, crl: x509.CertificateRevocationList) -> bool:
    try:
        return (
            may_issue(issuer, 0, trusted=True)
            and crl.issuer == issuer.subject
            and crl.is_signature_valid(issuer.public_key())  # type: ignore[arg-type]
        )
    except UNREADABLE:
        return False


def _has_strong_key(certificate: x509.Certificate) -> bool:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey):
        return key.key_size >= MIN_RSA_BITS
    if isinstance(key, ec.EllipticCurvePublicKey):
        return key.key_size >= 256
    return isinstance(key, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey)


def _extension(certificate: x509.Certificate, kind: type[_Extension]) -> _Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None
