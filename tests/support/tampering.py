"""Ways to take a signed message apart, and to send it down one path of verification."""

import re
from contextlib import contextmanager

from lxml import etree

from ecogrid.wire.errors import VerificationError
from ecogrid.wire.schemas import MEMBERSHIP
from ecogrid.wire.text import DECLARATION
from ecogrid.wire.xmldsig import verification


def swap(data, old, new):
    """Replace the first `old`, which must be there."""
    assert old in data
    return data.replace(old, new, 1)


def signature_of(signed):
    return re.search(rb"<ds:Signature .*</ds:Signature>", signed, re.DOTALL)[0]


def content_of(signed):
    """From the root's start tag up to the signature."""
    return signed[: signed.index(b"<ds:Signature ")].removeprefix(DECLARATION)


def sign_bytes(content, signer, form=MEMBERSHIP):
    """Sign `content` as it stands, which makes a valid signature only if it is canonical."""
    return content + signer.closing(form, content)


def sign_xml(content, signer, form=MEMBERSHIP):
    """Sign the canonical form of `content`, and leave it spelled as it is."""
    end_tag = f"</{form.root}>".encode()
    root = etree.fromstring(content + end_tag, etree.XMLParser(resolve_entities=False))
    canonical = etree.tostring(root, method="c14n", with_comments=False)
    return content + signer.closing(form, canonical.removesuffix(end_tag))


@contextmanager
def without_fast_path():
    fast = verification.verify_fast
    verification.verify_fast = lambda xml, policy: None
    try:
        yield
    finally:
        verification.verify_fast = fast


def rows_of(members):
    columns = members.household, members.stream, members.start, members.end
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [(number, members.streams[place], start, end) for number, place, start, end in rows]


def verdict(read, data):
    """What a reader makes of a message, in a form that can be compared. None is a refusal."""
    try:
        message = read(data)
    except VerificationError:
        return None
    if hasattr(message, "members"):
        return message.update, message.stamp, message.digest, rows_of(message.members)
    return message


def agreed_verdict(read, data):
    """The verdict, which must be the same with and without the fast path."""
    usual = verdict(read, data)
    with without_fast_path():
        assert verdict(read, data) == usual
    return usual
