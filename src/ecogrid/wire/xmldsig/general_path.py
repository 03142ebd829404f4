"""Verification of a document in any spelling, by signxml. Imported only when one turns up."""

from typing import Any

from lxml import etree
from signxml.algorithms import CanonicalizationMethod, DigestAlgorithm, SignatureMethod
from signxml.exceptions import SignXMLException
from signxml.verifier import SignatureConfiguration, VerifyResult, XMLVerifier

from ecogrid.wire.documents import Element, canonicalize, canonicalize_without_last, parse
from ecogrid.wire.errors import SignatureError
from ecogrid.wire.xmldsig import algorithms
from ecogrid.wire.xmldsig.policy import ALTERED, Claim, Policy, Verified


class _XMLVerifier(XMLVerifier):
    def get_root(self, data: Element) -> Element:
        """The tree is ours alone, and a copy of a large one costs hundreds of megabytes."""
        return data

    def _c14n(self, nodes: Element, *_args: Any, **_options: Any) -> bytes:
        """Stock signxml gets `SignedInfo` wrong where `Signature` sets the default namespace."""
        return canonicalize(nodes)


def verify_general(xml: bytes, policy: Policy) -> Verified:
    claim = _screen(parse(xml), policy)
    expected = SignatureConfiguration(
        location="./",
        signature_methods=frozenset(map(SignatureMethod, algorithms.BY_SIGNATURE_METHOD)),
        digest_algorithms=frozenset({DigestAlgorithm(claim.hash.digest_method)}),
        default_reference_c14n_method=CanonicalizationMethod.CANONICAL_XML_1_0,
        ignore_ambiguous_key_info=True,
        verification_time=policy.now,
    )
    try:
        result = _XMLVerifier().verify(
            parse(xml), x509_cert=claim.chain[0], expect_config=expected, validate_schema=False
        )
    except (SignXMLException, etree.LxmlError) as error:
        raise SignatureError(f"The signature cannot be verified: {error}.") from None
    if not isinstance(result, VerifyResult) or result.signed_xml is None:
        raise SignatureError("What the signature covers is not an XML document.")
    return Verified(result.signed_xml, claim.digest, claim.chain)


def _screen(root: Element, policy: Policy) -> Claim:
    """signxml makes several copies of the tree, so a forgery is turned away before it starts."""
    claim = policy.check_signature(root)
    if algorithms.digest(claim.hash, canonicalize_without_last(root)) != claim.digest:
        raise SignatureError(ALTERED)
    policy.check_format(root)
    return claim
