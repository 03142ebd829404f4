"""The algorithms of XML Signature that ecogrid takes, by their identifiers."""

from dataclasses import dataclass

from cryptography.hazmat.primitives import hashes

C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
ENVELOPED = "http://www.w3.org/2000/09/xmldsig#enveloped-signature"
MIN_RSA_BITS = 2048


@dataclass(frozen=True, slots=True)
class Hash:
    algorithm: hashes.HashAlgorithm
    digest_method: str
    signature_method: str
    """RSA with PKCS #1 v1.5 padding over this hash."""


SHA1 = Hash(
    hashes.SHA1(),
    "http://www.w3.org/2000/09/xmldsig#sha1",
    "http://www.w3.org/2000/09/xmldsig#rsa-sha1",
)
SHA256 = Hash(
    hashes.SHA256(),
    "http://www.w3.org/2001/04/xmlenc#sha256",
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256",
)
SHA384 = Hash(
    hashes.SHA384(),
    "http://www.w3.org/2001/04/xmldsig-more#sha384",
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha384",
)
SHA512 = Hash(
    hashes.SHA512(),
    "http://www.w3.org/2001/04/xmlenc#sha512",
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha512",
)
BY_DIGEST_METHOD = {each.digest_method: each for each in (SHA1, SHA256, SHA384, SHA512)}
BY_SIGNATURE_METHOD = {each.signature_method: each for each in (SHA1, SHA256, SHA384, SHA512)}


def digest(method: Hash, *pieces: bytes | memoryview) -> bytes:
    hasher = hashes.Hash(method.algorithm)
    for piece in pieces:
        hasher.update(piece)
    return hasher.finalize()
