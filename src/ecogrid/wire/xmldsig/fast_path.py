"""Verification of a document that is already in canonical form, with no tree of its members.

A matching hash shows only that the signer hashed these bytes. They are what XML Signature says
was signed only if they are canonical, so that is proved too, in two parts:

- The document is cut down to an outline, with one member left in each stream. The outline,
  `Signature` included, goes through the same parser and policy as on the general path, and must
  come out of C14N as it went in.
- Every member must have the one spelling that `member_scan` knows, which is canonical.

This path gives a verdict only where the general one would give the same. Otherwise it declines.
"""

import re

from ecogrid.wire import limits
from ecogrid.wire.documents import canonicalize_without_last, parse
from ecogrid.wire.errors import MalformedError, SignatureError, TooLargeError
from ecogrid.wire.member_scan import Run, scan_members
from ecogrid.wire.xmldsig.algorithms import digest
from ecogrid.wire.xmldsig.policy import ALTERED, Policy, Verified

_PROLOG = re.compile(rb"(?:<\?xml [^<>]*+>)?\s*+")
_SIGNATURE = re.compile(rb"<((?:\w+:)?Signature)[ >]")
_ENDING = re.compile(rb"(\s*+</\w+>)\s*+")
_SIGNATURE_WINDOW = 64 * 1024


def verify_fast(xml: bytes, policy: Policy) -> Verified | None:
    # Without comments and CDATA every "<" opens a tag, so tags can be found by searching. (The
    # policy refuses stray instructions, and a stamp holds no "<".) One byte is found faster.
    if b"!" in xml and b"<!" in xml:
        return None
    bounds = _bounds(xml)
    if bounds is None:
        return None
    start, signature_start, ending = bounds
    runs = _member_runs(xml, start, signature_start)
    if runs is None:
        return None
    outline = _outline(xml, start, signature_start, runs)
    if outline is None:
        return None
    try:
        root = parse(xml[:start] + outline + xml[signature_start:])
    except MalformedError:
        return None

    claim = policy.check_signature(root)

    if canonicalize_without_last(root) != outline + ending:
        return None
    if len(runs) != sum(1 for _ in root.iter("{*}members")):
        return None
    intact = digest(claim.hash, memoryview(xml)[start:signature_start], ending) == claim.digest
    members = scan_members(xml, runs)
    if members is None:
        return None
    if not intact:
        raise SignatureError(ALTERED)
    policy.check_format(root)
    del root[-1]
    return Verified(root, claim.digest, claim.chain, members)


def _bounds(xml: bytes) -> tuple[int, int, bytes] | None:
    """Where the root and the signature start, and the signed bytes that follow the signature."""
    prolog = _PROLOG.match(xml)
    opening = _SIGNATURE.search(xml, max(0, len(xml) - _SIGNATURE_WINDOW))
    if prolog is None or opening is None:
        return None
    end_tag = b"</%s>" % opening[1]
    closing = xml.rfind(end_tag, opening.end())
    ending = _ENDING.fullmatch(xml, closing + len(end_tag)) if closing >= 0 else None
    return (prolog.end(), opening.start(), ending[1]) if ending else None


def _member_runs(xml: bytes, start: int, end: int) -> list[Run] | None:
    """The content of each `members` element."""
    runs: list[Run] = []
    while (opening := xml.find(b"<members>", start, end)) >= 0:
        first = opening + len(b"<members>")
        start = xml.find(b"</members>", first, end)
        if start < 0 or not (xml.startswith(b"<id ", first) and xml.endswith(b"</id>", 0, start)):
            return None
        runs.append(Run(first, start))
        if len(runs) > limits.MAX_STREAMS:
            raise TooLargeError(f"The announcement has more than {limits.MAX_STREAMS:,} streams.")
    return runs


def _outline(xml: bytes, start: int, end: int, runs: list[Run]) -> bytes | None:
    """`xml[start:end]` with only the first member of each run, unless that is still too large."""
    view, kept = memoryview(xml), []
    for run in runs:
        kept.append(view[start : xml.index(b"</id>", run.start) + len(b"</id>")])
        start = run.end
    kept.append(view[start:end])
    return b"".join(kept) if sum(map(len, kept)) <= limits.MAX_TREE_BYTES else None
