import gzip
import itertools
import re
import threading
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecogrid import InputError, Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.exceptions import ExpiredError, RollbackError
from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.wire.announcements import Draft
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, trust_of

STREAMS = ("a", "b", "c")


def announcer_of(market):
    return Announcer(market.context, market.keys, Outbox(market.context))


def kinds(messages):
    return [message.topic.rsplit(".", 1)[1] for message in messages]


def reader_of(market, *messages):
    verifier = Verifier(trust_of(market), clock=market.clock)
    for message in messages:
        verifier.apply(message.payload)
    return verifier


def name(stream):
    return stream and stream.name


@pytest.fixture
def announcer(market):
    for stream in STREAMS:
        market.streams.add(stream)
    market.assign([1, 2], "a")
    return announcer_of(market)


def test_a_market_with_no_streams_announces_that_nobody_follows_one(market):
    assert reader_of(market, *announcer_of(market).step()).resolve(0) is None


def test_nothing_is_issued_until_something_is_due(announcer, clock):
    assert kinds(announcer.step()) == ["changes", "full"]
    clock.advance(59 * MINUTE)
    assert announcer.step() == []
    clock.advance(MINUTE)
    assert kinds(announcer.step()) == ["changes", "full"]


def test_changes_are_cumulative_and_list_only_who_moved(market, announcer):
    _, full = announcer.step()
    market.assign(1, "b")
    announcer.step()
    market.assign(3, "c")
    (changes,) = announcer.step()
    assert set(re.findall(rb'dsoInstallNumber="(\d+)"', changes.payload)) == {b"1", b"3"}
    streams = reader_of(market, full, changes).resolve_many([1, 2, 3])
    assert [*map(name, streams)] == ["b", "a", "c"]


def test_a_withdrawn_move_reaches_a_reader(market, announcer):
    market.assign(9, "b", start=NOON + HOUR)
    reader = reader_of(market, *announcer.step())
    assert name(reader.resolve(9, NOON + HOUR)) == "b"
    market.unassign(9)
    reader.apply(announcer.step()[0].payload)
    assert reader.timeline(9) == []


def test_an_edited_stream_brings_a_full_and_keeps_its_id(market, announcer):
    before = reader_of(market, *announcer.step()).resolve(1)
    market.streams.edit("a", rename="α <&>", broker_url="stomp://127.0.0.1:61613")  # noqa: RUF001
    after = reader_of(market, *announcer.step()).resolve(1)
    assert (after.name, after.broker_url) == ("α <&>", "stomp://127.0.0.1:61613")  # noqa: RUF001
    assert after.id == before.id
    assert after.id[0].isalpha()


def test_many_moves_bring_a_full(tmp_path, clock):
    with create_market(tmp_path, clock, announcements={"max_changes": 3}) as market:
        market.streams.add("a")
        announcer = announcer_of(market)
        announcer.step()
        market.assign([1, 2, 3], "a")
        assert kinds(announcer.step()) == ["changes"]
        market.assign(4, "a")
        assert kinds(announcer.step()) == ["changes", "full"]


def test_a_full_leaves_out_what_ended_over_a_day_ago(market, announcer, clock):
    market.assign(1, "b", start=NOON + HOUR)
    clock.advance(DAY)
    assert len(reader_of(market, *announcer.step()).timeline(1)) == 2
    clock.advance(HOUR)
    assert [m.stream.name for m in reader_of(market, *announcer.step()).timeline(1)] == ["b"]


def test_answers_stop_a_day_after_the_last_announcement(market, announcer, clock):
    reader = reader_of(market, *announcer.step())
    clock.advance(DAY - MINUTE)
    assert name(reader.resolve(1)) == "a"
    clock.advance(MINUTE)
    with pytest.raises(ExpiredError):
        reader.resolve(1)


def test_a_move_made_while_a_full_is_drafted_is_never_undone(market, announcer, monkeypatch):
    reader = reader_of(market, *announcer.step())
    drafting, moved, draft = threading.Event(), threading.Event(), Draft.__init__

    def slowly(self, update, *arguments, **options):
        if update == "full":
            drafting.set()
            assert moved.wait(60)
        draft(self, update, *arguments, **options)

    monkeypatch.setattr(Draft, "__init__", slowly)
    issuing = threading.Thread(target=announcer.issue_full)
    issuing.start()
    assert drafting.wait(60)
    market.assign(1, "b")
    reader.apply(announcer.issue_changes())
    moved.set()
    issuing.join()
    for message in announcer.unsent():
        reader.apply(message.payload)
        assert name(reader.resolve(1)) == "b"


def test_what_another_process_issues_is_sent_once(market, announcer):
    announcer.step()
    full = market.announce("full")
    assert [message.payload for message in announcer.step()][-1] == full
    assert announcer.step() == []


def test_changes_need_a_full(market):
    with pytest.raises(InputError, match="announce --full"):
        market.announce("changes")


@pytest.mark.parametrize("zipped", [True, False])
def test_a_large_announcement_is_gzipped_unless_that_is_turned_off(tmp_path, clock, zipped):
    table = {"gzip": zipped, "gzip_above_bytes": 5000}
    with create_market(tmp_path, clock, announcements=table) as market:
        market.streams.add("a")
        market.assign(range(100), "a")
        changes, full = announcer_of(market).step()
        assert changes.payload.startswith(b"<?xml")
        assert (gzip.decompress(full.payload) if zipped else full.payload).startswith(b"<?xml")
        assert name(reader_of(market, full).resolve(99)) == "a"


HOUSEHOLDS, HOURS = range(3), 10
ASSIGN = st.tuples(
    st.sets(st.sampled_from(HOUSEHOLDS), min_size=1),
    st.sampled_from([*STREAMS, None]),
    st.integers(0, HOURS - 1),
    st.none() | st.integers(1, 4),
)
STEPS = st.lists(ASSIGN | st.sampled_from(["wait", "full", "announce", "announce"]), max_size=16)


@pytest.fixture(scope="module")
def markets(tmp_path_factory):
    """One market serves every example, each on households and days of its own."""
    with create_market(tmp_path_factory.mktemp("market"), SimulatedClock(NOON)) as market:
        for stream in STREAMS:
            market.streams.add(stream)
        yield ((market, first) for first in itertools.count(0, len(HOUSEHOLDS)))


@pytest.mark.slow
@settings(max_examples=80)
@given(steps=STEPS, data=st.data())
def test_the_last_full_and_changes_equal_the_store_whatever_came_before(markets, steps, data):
    market, first = next(markets)
    market.clock.advance(timedelta(hours=1))
    began, announcer, sent = market.clock.now(), announcer_of(market), []
    naive = {(number, hour): None for number in HOUSEHOLDS for hour in range(HOURS + 5)}
    hours_passed = 0
    for step in ["announce", *steps, "announce"]:
        if step == "wait":
            hours_passed += hours_passed < HOURS
            market.clock.set(began + hours_passed * HOUR)
        elif step == "full":
            announcer.issue_full()
        elif step == "announce":
            sent += announcer.step()
        else:
            numbers, stream, start, length = step
            start = max(start, hours_passed)
            span = {
                "start": began + start * HOUR,
                "end": length and began + (start + length) * HOUR,
            }
            households = [first + number for number in numbers]
            if stream is None:
                market.unassign(households, **span)
            else:
                market.assign(households, stream, **span)
            for number, hour in naive:
                if number in numbers and start <= hour < start + (length or 99):
                    naive[number, hour] = stream

    last = data.draw(st.permutations([*{message.topic: message for message in sent}.values()]))
    noise = st.lists(st.sampled_from(sent), max_size=6)
    reader = reader_of(market)
    for message in [*data.draw(noise), last[0], *data.draw(noise), last[1], *data.draw(noise)]:
        try:
            reader.apply(message.payload)
        except RollbackError:
            assert message not in last

    for (number, hour), stream in naive.items():
        for instant in (began + hour * HOUR, began + (hour + 1) * HOUR - timedelta.resolution):
            assert name(market.resolve(first + number, instant)) == stream
            assert name(reader.resolve(first + number, instant)) == stream
