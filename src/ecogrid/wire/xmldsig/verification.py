"""From the bytes of a message to what a trusted signer signed."""

from ecogrid.wire.compression import inflate
from ecogrid.wire.documents import as_utf8
from ecogrid.wire.xmldsig.fast_path import verify_fast
from ecogrid.wire.xmldsig.policy import Policy, Verified


def verify(data: bytes, policy: Policy, limit: int | None = None) -> Verified:
    xml = as_utf8(inflate(data, limit))
    if verified := verify_fast(xml, policy):
        return verified
    from ecogrid.wire.xmldsig.general_path import verify_general

    return verify_general(xml, policy)
