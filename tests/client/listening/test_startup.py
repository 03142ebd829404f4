import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ecogrid import EcoGridError, InputError, Subscriber
from ecogrid.client.listening.announcement_feed import AnnouncementFeed
from ecogrid.exceptions import (
    BrokerError,
    ExpiredError,
    LegacyError,
    MembershipUnknownError,
    RefusedError,
    SignatureError,
    UntrustedSignerError,
    WrongMarketError,
)
from support.environment import free_port, wait_until
from support.signing import DAY, NOW, Publisher

SHORT = 1.5
"""A time-out that is meant to run out."""


def refusal_at_start(stage, kind, **options):
    """A loaded machine may need longer than `SHORT` even to hear what it is to refuse."""
    for timeout in (0.3, 3, 30):
        with pytest.raises(EcoGridError) as caught:
            stage.subscribe(timeout=timeout, **options)
        if caught.type is kind and "sent no announcement" not in str(caught.value):
            break
    assert caught.type is kind
    return str(caught.value)


def test_the_price_is_there_on_the_line_after_entering(stage):
    a = stage.priced("a", "412.50")
    stage.announce([(77777, a, NOW, None)])
    with stage.subscriber() as market:
        price = market.price(77777)
        assert (str(price.value), price.currency, price.unit) == ("412.50", "DKK", "MWh")
        assert market.resolve(77777) == a
        assert market.streams == (a,)


def test_a_late_subscriber_waits_for_the_changes_on_the_full(stage):
    a, b = stage.priced("a", 1), stage.priced("b", 2)
    stage.full([(77777, a, NOW - DAY, None)])
    market = stage.subscriber()
    with ThreadPoolExecutor() as pool:
        first_answer = pool.submit(lambda: market.start().resolve(77777))
        wait_until(lambda: market._verifier.known, "the full to be verified")
        with pytest.raises(MembershipUnknownError, match="not been started"):
            market.resolve(77777)
        stage.change([(77777, b, NOW, None)])
        assert first_answer.result() == b


def test_a_publisher_that_sends_no_changes_is_believed_after_the_grace(stage):
    a = stage.stream("a")
    stage.full([(77777, a, NOW, None)])
    market = stage.subscribe(grace=0.1)
    assert market.resolve(77777) == a
    assert market.price(77777) is None
    assert market.forecast(77777) == []


def test_a_full_whose_changes_are_refused_is_not_answered_from(stage):
    a, b = stage.stream("a"), stage.stream("b")
    stage.full([(77777, a, NOW, None)])
    changes = stage.signs.changes([(77777, b, NOW, None)])
    stage.send(stage.changes_topic, changes.replace(b"77777", b"77778"))
    assert "changes announcement" in refusal_at_start(stage, SignatureError, grace=0.2)


def test_a_full_that_the_retained_changes_have_left_behind_is_not_answered_from(stage):
    rows = [(77777, stage.stream("a"), NOW, None)]
    stage.full(rows)
    stage.signs.full(rows)
    stage.change(rows)
    message = refusal_at_start(stage, MembershipUnknownError, grace=0.2)
    assert "build on the full announcement 2, which did not come" in message


@pytest.mark.slow
def test_an_unreachable_broker_is_named(stage):
    url = f"mqtt://127.0.0.1:{free_port()}"
    with pytest.raises(BrokerError, match=f"{url} cannot be reached"):
        stage.subscribe(url=url, timeout=SHORT)


def test_a_wrong_password_is_named_at_once_and_not_repeated(stage):
    with pytest.raises(RefusedError, match="login") as caught:
        stage.subscribe(username="party", password="not-the-secret", timeout=3600)
    assert "not-the-secret" not in str(caught.value)


@pytest.mark.slow
def test_a_broker_that_retains_nothing_is_named_with_the_topic(stage):
    with pytest.raises(MembershipUnknownError, match=f"no announcement on {stage.full_topic}"):
        stage.subscribe(timeout=2 * SHORT)


def test_an_announcement_of_an_unknown_signer_is_the_reason_given(stage):
    stage.announce([(77777, stage.stream("a"), NOW, None)])
    message = refusal_at_start(stage, UntrustedSignerError, trust=Publisher(keys="other").trust)
    assert "announcement at mqtt://127.0.0.1" in message


def test_an_expired_announcement_is_the_reason_given(stage):
    stage.announce([(77777, stage.stream("a"), NOW, None)])
    stage.clock.advance(DAY)
    assert "expired at 2026-03-03T12:00:00Z" in refusal_at_start(stage, ExpiredError)


def test_only_the_named_market_is_accepted(stage):
    stage.announce([(77777, stage.stream("a"), NOW, None)])
    assert "'mine'" in refusal_at_start(stage, WrongMarketError, market="mine")


def test_sha1_needs_legacy_mode(stage):
    stage.signs = Publisher(sha1=True)
    stage.announce([(77777, stage.priced("a", 7), NOW, None)])
    assert "SHA-1" in refusal_at_start(stage, LegacyError)
    assert stage.subscribe(legacy=True).price(77777).value == 7


@pytest.mark.slow
def test_time_spent_verifying_does_not_count_against_the_timeout(stage, monkeypatch):
    a = stage.priced("a", 1)
    stage.announce([(77777, a, NOW, None)])
    timeout, take, past_it = 2 * SHORT, AnnouncementFeed.take, threading.Event()

    def slowly(feed, delivery):
        past_it.wait()
        take(feed, delivery)

    monkeypatch.setattr(AnnouncementFeed, "take", slowly)
    threading.Timer(timeout + 0.3, past_it.set).start()
    assert stage.subscribe(timeout=timeout).resolve(77777) == a


def test_closing_ends_a_start_that_is_still_waiting(stage):
    market = stage.subscriber(timeout=3600)
    with ThreadPoolExecutor() as pool:
        starting = pool.submit(market.start)
        wait_until(starting.running)
        market.close()
        with pytest.raises(EcoGridError, match="closed"):
            starting.result()


def test_no_thread_outlives_a_start_that_failed(stage):
    before = set(threading.enumerate())
    with pytest.raises(RefusedError):
        stage.subscribe(username="party", password="wrong")
    assert wait_until(lambda: set(threading.enumerate()) <= before, "the threads to end")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "127.0.0.1:1883"}, "starts with mqtt://"),
        ({"url": None}, "broker's URL"),
        ({"trust": "trust.pem"}, "needs a Trust"),
        ({"households": 77777}, "list of install numbers"),
        ({"households": [2**31]}, "out of range"),
        ({"topic_prefix": "a/#"}, "cannot be a topic"),
        ({"url_map": {"tcp://old:61616": "new"}}, "starts with mqtt://"),
        ({"logins": {"mqtt://127.0.0.1:2": ("name", "secret")}}, "Access"),
        ({"timeout": 0}, "above zero"),
        ({"grace": float("nan")}, "above zero"),
        ({"max_events": 0}, "from 1 up"),
    ],
)
def test_a_bad_argument_is_refused_before_anything_is_dialled(options, message):
    with pytest.raises(InputError, match=message):
        Subscriber(**{"url": "mqtt://127.0.0.1:1", "trust": Publisher().trust} | options)


def test_its_repr_holds_no_password():
    market = Subscriber("mqtt://me:secret@127.0.0.1:1", Publisher().trust, password="secret")
    assert repr(market) == "<Subscriber of mqtt://127.0.0.1:1>"
