"""Whose signatures count: what the caller names, never the system's store."""

import codecs
import copy
import re
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from ecogrid.errors import InputError
from ecogrid.wire import certificates as rules
from ecogrid.wire.errors import (
    MalformedError,
    SignatureError,
    TooLargeError,
    UntrustedSignerError,
)
from ecogrid.wire.limits import MAX_CRL_BYTES
from ecogrid.wire.pki import read_certificates

_CRL = re.compile(rb"-----BEGIN X509 CRL-----.*?(?:-----END X509 CRL-----|\Z)", re.DOTALL)


class Trust:
    """CAs, pinned certificates, and the CAs' lists of revoked certificates."""

    def __init__(
        self,
        certificates: Iterable[x509.Certificate],
        crls: Iterable[x509.CertificateRevocationList] = (),
    ) -> None:
        try:
            self._anchors = tuple(map(rules.read_fully, certificates))
        except rules.UNREADABLE as error:
            raise InputError(f"A trusted certificate is damaged: {error}.") from None
        if not self._anchors:
            raise InputError("Nobody is trusted. Give the market's CA or its certificate.")
        self._revoked = [(self._issuer_of(crl), {e.serial_number for e in crl}) for crl in crls]

    @classmethod
    def from_pem(cls, data: bytes | str) -> "Trust":
        """Every certificate and CRL in a PEM text."""
        data = data.encode() if isinstance(data, str) else data
        try:
            crls = [x509.load_pem_x509_crl(block) for block in _CRL.findall(data)]
        except rules.UNREADABLE:
            raise InputError("A revocation list is damaged. Get it again from its CA.") from None
        return cls(read_certificates(data), crls)

    @classmethod
    def from_file(
        cls, path: str | PathLike[str], *, crl: str | PathLike[str] | None = None
    ) -> "Trust":
        """Every certificate and CRL in a PEM or DER file, and the CRLs in `crl`."""
        data = _read_as_pem(path)
        if crl is not None:
            lists = _CRL.findall(_read_as_pem(crl))
            if not lists:
                raise InputError(f"{crl} holds no revocation list (-----BEGIN X509 CRL-----).")
            data = b"\n".join([data, *lists])
        try:
            return cls.from_pem(data)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def pinning(self, signers: Iterable[x509.Certificate]) -> "Trust":
        """This trust, and these signers whoever issued them."""
        trust = copy.copy(self)
        trust._anchors = (*self._anchors, *signers)
        return trust

    def with_crl(self, data: bytes) -> "Trust":
        """This trust and the revocations in PEM `data`. It is `self` if they add nothing.

        Revocations only ever add up, so an old list takes nothing back. The list of a CA that is
        not trusted is passed over, since it cannot be checked.
        """
        if len(data) > MAX_CRL_BYTES:
            raise TooLargeError(f"A revocation list has at most {MAX_CRL_BYTES:,} bytes.")
        try:
            crls = [x509.load_pem_x509_crl(block) for block in _CRL.findall(data)]
            listed = [(crl, crl.issuer, {entry.serial_number for entry in crl}) for crl in crls]
        except rules.UNREADABLE:
            listed = []
        if not listed:
            raise MalformedError("The message is not a revocation list in PEM.")
        trust = self
        for crl, name, serials in listed:
            if not any(anchor.subject == name for anchor in self._anchors):
                continue
            try:
                issuer = self._issuer_of(crl)
            except InputError:
                raise SignatureError("The revocation list is not signed by its CA.") from None
            if new := serials.difference(*(known for ca, known in trust._revoked if ca == issuer)):
                trust = copy.copy(trust)
                trust._revoked = [*trust._revoked, (issuer, new)]
        return trust

    def revokes(self, chain: rules.Chain) -> bool:
        return any(map(self._is_revoked, chain))

    def check(
        self, signer: x509.Certificate, offered: Sequence[x509.Certificate], now: datetime
    ) -> None:
        """Refuse a signer that is not pinned and has no sound path, through `offered`, to a CA."""
        if not rules.may_sign_messages(signer):
            raise UntrustedSignerError(
                f"The certificate {rules.describe(signer)} is not meant for signing messages."
            )
        refusal = UntrustedSignerError(
            f"The signer {rules.describe(signer)} is not trusted: it is not pinned, and no "
            "trusted CA issued it. Use the trust file of the market that sent the message."
        )
        # Breadth first, so each certificate is met once, by its shortest path.
        queue, seen = deque([(signer, 0)]), {signer}
        while queue:
            certificate, cas_below = queue.popleft()
            revoked = self._is_revoked(certificate)
            if fault := "has been revoked" if revoked else rules.fault(certificate, now):
                refusal = UntrustedSignerError(
                    f"The certificate {rules.describe(certificate)} {fault}."
                )
                refusal.revoked = revoked
                continue
            if certificate in self._anchors:
                return
            for issuer in (*self._anchors, *offered):
                if (
                    issuer not in seen
                    and rules.may_issue(issuer, cas_below, trusted=issuer in self._anchors)
                    and rules.issued(issuer, certificate)
                ):
                    seen.add(issuer)
                    queue.append((issuer, cas_below + 1))
        raise refusal

    def _is_revoked(self, certificate: x509.Certificate) -> bool:
        return any(
            certificate.serial_number in serials and rules.issued(issuer, certificate)
            for issuer, serials in self._revoked
        )

    def _issuer_of(self, crl: x509.CertificateRevocationList) -> x509.Certificate:
        for anchor in self._anchors:
            if rules.issued_crl(anchor, crl):
                return anchor
        raise InputError(
            "A revocation list is not signed by a trusted CA. Add its CA, or leave the list out."
        )


def _read_as_pem(path: str | PathLike[str]) -> bytes:
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    for load in (x509.load_der_x509_certificate, x509.load_der_x509_crl):
        try:
            return load(data).public_bytes(Encoding.PEM)
        except rules.UNREADABLE:
            continue
    # PowerShell's ">" writes UTF-16.
    encoding = "utf-16" if data.startswith(codecs.BOM_UTF16_LE) else "utf-8-sig"
    return data.decode(encoding, errors="replace").encode()
