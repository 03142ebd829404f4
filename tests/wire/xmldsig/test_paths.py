"""The fast path and the general one accept, refuse and read the same."""

import re
from datetime import UTC, datetime
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecogrid.model.members import Members
from ecogrid.model.streams import Stream, Update
from ecogrid.model.times import FOREVER, to_micros
from ecogrid.wire import member_render, member_scan
from ecogrid.wire.announcements import Draft, read_announcement
from ecogrid.wire.errors import SignatureError
from ecogrid.wire.price_messages import read_prices
from ecogrid.wire.schemas import MEMBERSHIP, PRICES
from support.signing import HOUR, NOW, Publisher, series, stream
from support.tampering import agreed_verdict, content_of, rows_of, sign_bytes, swap, verdict

MARKET = Publisher()
READ = partial(read_announcement, trust=MARKET.trust, now=NOW, legacy=True)
A, B = stream("a"), stream("b")
FULL = MARKET.full(
    [(1, A, NOW, None), (-22, A, NOW, NOW + HOUR), (333, A, NOW, None), (4, B, NOW, None)]
)
SAMPLES = [
    (MEMBERSHIP, READ, FULL),
    (
        PRICES,
        partial(read_prices, trust=MARKET.trust, now=NOW),
        MARKET.prices(A, "rtm", series(NOW, [1, 2])),
    ),
]

texts = st.text(
    st.characters(exclude_categories=["Cs", "Cc", "Cn"]) | st.sampled_from("&<>\"'\r\n\t")
)
instants = st.datetimes(timezones=st.just(UTC)).map(to_micros)
fragments = st.sampled_from(
    [
        *b"""< > / " ' = - 0 9 Z . &amp; &#xD; \xff <!----> <?a?> <![CDATA[]]> <a></a>""".split(),
        *(b"</id>", b"<members>", b"</members>", b"<members></members>", b"", b" ", b"\r", b"\n"),
        *(b' xmlns=""', b' xmlns:a="urn:a"', b' to="2026-03-02T12:00:00.000Z"'),
    ]
)


@st.composite
def generated_members(draw):
    streams = [
        Stream(f"s{i}", *draw(st.tuples(*[texts] * 5))) for i in range(draw(st.integers(1, 3)))
    ]
    step = draw(st.sampled_from([1, 1000]))
    rows = []
    for _ in range(draw(st.integers(1, 12))):
        start, end = sorted(draw(instants) // step * step for _ in range(2))
        end = draw(st.sampled_from([start, end, FOREVER]))
        number, place = st.integers(-(2**31), 2**31 - 1), st.integers(0, len(streams) - 1)
        rows.append((draw(number), start, end, draw(place)))
    return Members.from_rows(streams, rows)


@st.composite
def mutated(draw, data):
    random = draw(st.randoms(use_true_random=True))
    for _ in range(draw(st.integers(1, 2))):
        tags = [match.start() for match in re.finditer(rb"<|$", data)]
        at = random.choice(tags) if draw(st.booleans()) else random.randrange(len(data))
        data = data[:at] + draw(fragments) + data[at + draw(st.integers(0, 1)) :]
    return data


@pytest.mark.slow
@given(generated_members())
def test_both_paths_read_back_what_was_written(members):
    signed = Draft(Update.FULL, members).sign(MARKET.stamp(), MARKET.signer)
    assert sorted(agreed_verdict(READ, signed)[-1], key=repr) == sorted(rows_of(members), key=repr)


@pytest.mark.slow
@settings(max_examples=200)
@given(st.sampled_from(SAMPLES), st.data())
def test_a_mutated_message_is_refused_by_both_or_reads_as_it_was_signed(sample, data):
    _, read, signed = sample
    assert agreed_verdict(read, data.draw(mutated(signed))) in (None, verdict(read, signed))


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), st.data())
def test_both_paths_agree_on_mutated_bytes_that_a_trusted_key_hashed(sample, data):
    form, read, signed = sample
    agreed_verdict(read, sign_bytes(data.draw(mutated(content_of(signed))), MARKET.signer, form))


@pytest.mark.slow
def test_both_paths_agree_on_every_changed_byte_of_a_member_that_is_not_in_the_outline():
    content = content_of(FULL)
    first = content.index(b"</id>") + len(b"</id>")
    content = swap(content, b'"1" from', b'"1" from="2026-02-28T23:59:59.999Z" to')
    accepted = 0
    for at in range(first, content.index(b"</id>", first) + len(b"</id>")):
        for byte in b"09-<":
            changed = content[:at] + bytes([byte]) + content[at + 1 :]
            accepted += bool(agreed_verdict(READ, sign_bytes(changed, MARKET.signer)))
    assert accepted > 30


@pytest.mark.parametrize(
    ("number", "time", "expected"),
    [
        ("2147483647", "2024-02-29T00:00:00.000Z", (2147483647, datetime(2024, 2, 29, tzinfo=UTC))),
        ("+007", "2026-03-02T14:00:00+02:00", (7, NOW)),
        ("-0", "2026-03-01T24:00:00.000Z", (0, NOW - 12 * HOUR)),
        ("00000000009", "2026-03-02T12:00:00.000000999Z", (9, NOW)),
        ("2147483648", "2026-03-02T12:00:00.000Z", None),
        ("-2147483649", "2026-03-02T12:00:00.000Z", None),
        ("-", "2026-03-02T12:00:00.000Z", None),
        ("", "2026-03-02T12:00:00.000Z", None),
        ("9", "2100-02-29T12:00:00.000Z", None),
        ("9", "2026-04-31T12:00:00.000Z", None),
        ("9", "0000-03-02T12:00:00.000Z", None),
        ("9", "2026-03-02T12:00:60.000Z", None),
        ("9", "2026-03-02T12:00:00.0000", None),
        ("9", "9999-12-31T23:00:00-02:00", None),
    ],
)
def test_both_paths_draw_the_same_line_round_numbers_and_times(number, time, expected):
    member = f'<id dsoInstallNumber="{number}" from="{time}"></id></members>'.encode()
    signed = sign_bytes(swap(content_of(FULL), b"</members>", member), MARKET.signer)
    read = agreed_verdict(READ, signed)
    assert (read and read[-1][3]) == (
        expected and (expected[0], A, to_micros(expected[1]), FOREVER)
    )


def test_members_spelled_inside_the_stamp_are_not_read_as_members():
    fake = b'<members><id dsoInstallNumber="5" from="2026-03-02T12:00:00.000Z"></id></members>'
    content = swap(content_of(FULL), b"?>", b" note='" + fake + b"'?>")
    content = swap(
        content,
        b'<members><id dsoInstallNumber="4',
        b'<members xmlns:a="urn:a"><id dsoInstallNumber="4',
    )
    assert agreed_verdict(READ, sign_bytes(content, MARKET.signer)) is None


def test_the_fast_path_alone_reads_and_refuses_our_own_messages(fast_path_alone):
    for _, read, signed in SAMPLES:
        assert verdict(read, signed) == verdict(read, signed + b"\r\n") is not None
        with pytest.raises(SignatureError, match="altered"):
            read(swap(signed, b"T12:00:00", b"T11:00:00"))


@pytest.mark.slow
def test_members_keep_their_streams_across_batches(monkeypatch, fast_path_alone):
    monkeypatch.setattr(member_scan, "_BATCH_BYTES", 1000)
    monkeypatch.setattr(member_render, "_BATCH_ROWS", 7)
    streams = [stream(f"s{i}") for i in range(300)]
    rows = [(n * 7919, n, FOREVER if n % 3 else 2 * n, n % 300 if n % 2 else 0) for n in range(900)]
    members = Members.from_rows(streams, rows)
    signed = Draft(Update.FULL, members).sign(MARKET.stamp(), MARKET.signer)
    assert sorted(rows_of(READ(signed).members)) == sorted(rows_of(members))
