"""What a signed document must be, checked once here for both the fast and the general path.

All that is left to a path is to show that the document's canonical bytes have the signed digest.
"""

from base64 import b64decode
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from lxml import etree

from ecogrid.wire import limits
from ecogrid.wire.certificates import UNREADABLE, Chain, read_fully
from ecogrid.wire.documents import Element, canonicalize
from ecogrid.wire.errors import LegacyError, MalformedError, SignatureError, TooLargeError
from ecogrid.wire.member_scan import Columns
from ecogrid.wire.schemas import MEMBERSHIP, SIGNATURE, Format, schema_fault
from ecogrid.wire.trust import Trust
from ecogrid.wire.xmldsig import algorithms
from ecogrid.wire.xmldsig.algorithms import Hash

ALTERED = "The message does not match its signature: it was altered after it was signed."
_HOW_TO_SIGN = (
    "Sign with RSA-SHA256, inclusive C14N 1.0 and the enveloped-signature transform alone, "
    "and put the certificate in KeyInfo."
)


@dataclass(frozen=True, slots=True)
class Claim:
    """A trusted signer's word that the document, without its `Signature`, has this digest."""

    hash: Hash
    digest: bytes
    chain: Chain


@dataclass(frozen=True, slots=True)
class Verified:
    """What was signed, and nothing else: `root` has lost its `Signature`."""

    root: Element
    digest: bytes
    chain: Chain
    members: Columns | None = None
    """The members, where `root` is only an outline."""


@dataclass(frozen=True, slots=True)
class Policy:
    form: Format
    trust: Trust
    now: datetime
    legacy: bool

    def check_signature(self, root: Element) -> Claim:
        signature = self._only_signature(root)
        if fault := schema_fault(signature, SIGNATURE):
            raise SignatureError(
                f"The signature is not of the kind that is accepted: {fault}. {_HOW_TO_SIGN}"
            )
        signature_hash, digest_hash = self._algorithms(signature)

        certificates = _certificates(signature)
        signer = _signer_among(certificates, signature, signature_hash)
        self.trust.check(signer, certificates, self.now)

        self._check_instructions(root)
        chain = signer, *(each for each in certificates if each is not signer)
        return Claim(digest_hash, _base64(_part(signature, "DigestValue")), chain)

    def check_format(self, root: Element) -> None:
        """Only once the digest has matched: listing a large document's faults is slow."""
        if fault := schema_fault(root, self.form):
            raise MalformedError(f"The {self.form.name} breaks the format: {fault}.")

    def _only_signature(self, root: Element) -> Element:
        signatures = list(islice(root.iter(SIGNATURE.tag("Signature")), 2))
        unsigned = root.tag == MEMBERSHIP.tag("MembershipAnnouncement") and not signatures
        if root.tag != self.form.tag(self.form.root) and not unsigned:
            raise MalformedError(
                f"The message is not a {self.form.name}: its root is {str(root.tag)[:200]!r}."
            )
        if not signatures:
            raise SignatureError("The message is not signed.")
        if len(signatures) > 1:
            raise SignatureError("The message has more than one signature.")
        if signatures[0] is not root[-1]:
            raise SignatureError("The signature is out of place: it must be the root's last child.")
        most = limits.MAX_SIGNATURE_ELEMENTS
        if list(islice(signatures[0].iter(), most, most + 1)):
            raise TooLargeError(f"The signature has more than {most} elements.")
        return signatures[0]

    def _algorithms(self, signature: Element) -> tuple[Hash, Hash]:
        def named(name: str) -> str:
            return _part(signature, name).attrib["Algorithm"]

        if _part(signature, "Reference").get("URI") != "":
            raise SignatureError('The signature must cover the whole message, with URI="".')
        for name, accepted in (
            ("CanonicalizationMethod", [algorithms.C14N]),
            ("Transform", [algorithms.ENVELOPED]),
            ("SignatureMethod", list(algorithms.BY_SIGNATURE_METHOD)),
            ("DigestMethod", list(algorithms.BY_DIGEST_METHOD)),
        ):
            if named(name) not in accepted:
                raise SignatureError(
                    f"The signature's {name} {named(name)[:200]!r} is not accepted. {_HOW_TO_SIGN}"
                )
        hashes = (
            algorithms.BY_SIGNATURE_METHOD[named("SignatureMethod")],
            algorithms.BY_DIGEST_METHOD[named("DigestMethod")],
        )
        if algorithms.SHA1 in hashes and not self.legacy:
            raise LegacyError("The message is signed with SHA-1, which only legacy mode accepts.")
        return hashes

    def _check_instructions(self, root: Element) -> None:
        # Outside the root, signxml leaves an instruction out of the digest and the JDK does not.
        stray = root.getprevious() is not None or root.getnext() is not None
        for instruction in root.iter(etree.ProcessingInstruction):
            stamp = instruction is root[0] and getattr(instruction, "target", "") == "ecogrid"
            stray = stray or not stamp or self.form is not MEMBERSHIP
        if stray:
            raise MalformedError(
                "The message has a stray processing instruction. The only one allowed is "
                "<?ecogrid ...?>, as the first child of an announcement's root."
            )


def _part(signature: Element, name: str) -> Element:
    """An element of which the signature's schema allows exactly one."""
    return next(signature.iter(SIGNATURE.tag(name)))


def _base64(element: Element) -> bytes:
    if len(element):
        raise SignatureError("The signature has markup inside a base64 value.")
    try:
        return b64decode(b"".join((element.text or "").encode().split()), validate=True)
    except ValueError:
        raise SignatureError("The signature has a value that is not base64.") from None


def _certificates(signature: Element) -> list[x509.Certificate]:
    elements = list(signature.iter(SIGNATURE.tag("X509Certificate")))
    if not elements:
        raise SignatureError("The signature does not carry its signer's certificate.")
    if len(elements) > limits.MAX_CERTIFICATES:
        raise TooLargeError(f"The signature has more than {limits.MAX_CERTIFICATES} certificates.")
    try:
        return [read_fully(x509.load_der_x509_certificate(_base64(each))) for each in elements]
    except UNREADABLE:
        raise SignatureError("A certificate in the signature is damaged.") from None


def _signer_among(
    certificates: list[x509.Certificate], signature: Element, method: Hash
) -> x509.Certificate:
    """XML Signature puts the certificates in no order, so the signer's is the one that fits."""
    signed_info = canonicalize(_part(signature, "SignedInfo"))
    value = _base64(_part(signature, "SignatureValue"))
    for certificate in certificates:
        key = certificate.public_key()
        if isinstance(key, rsa.RSAPublicKey):
            try:
                key.verify(value, signed_info, padding.PKCS1v15(), method.algorithm)
            except (InvalidSignature, ValueError):
                continue
            return certificate
    raise SignatureError("The signature is false: the key of its certificate did not make it.")
