import os
from dataclasses import replace

import pytest

from ecogrid import LinkLost, MessageRefused, PriceChanged, StateNotSaved, StreamSwitched, Trust
from ecogrid.client.state import StateDirectory
from ecogrid.exceptions import RollbackError, StateError, WrongMarketError
from ecogrid.wire import pki
from ecogrid.wire.signer import Signer
from support.environment import free_port
from support.signing import DAY, HOUR, NOW, Publisher, series
from support.subscribing import await_event

SHORT = 2
"""A time-out that is meant to run out, after the broker has been heard."""


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def history(stage, state):
    """A run that saw 77777 moved from a to b. Gives what an attacker recorded before the move."""
    a, b = stage.priced("a", 100), stage.priced("b", 200)
    recorded = stage.announce([(77777, a, NOW, None)], expires=NOW + 9 * DAY)
    stage.announce([(77777, b, NOW, None)])
    stage.subscribe(state_dir=state).close()
    return recorded


def replay(stage, recorded):
    stage.send(stage.full_topic, recorded[0])
    stage.send(stage.changes_topic, recorded[1])


def test_a_restart_cannot_be_used_to_roll_membership_back(stage, state, history):
    replay(stage, history)
    assert stage.subscribe().resolve(77777).name == "a"
    market = stage.subscribe(state_dir=state, timeout=0.2)
    assert type(await_event(market, MessageRefused).error) is RollbackError
    assert market.resolve(77777).name == "b"


def test_a_restart_cannot_be_used_to_roll_a_price_back(stage, state, history):
    stage.prices(stage.stream("b"), "rtm", series(NOW, [1]), sequence=1)
    market = stage.subscribe(state_dir=state)
    assert type(await_event(market, MessageRefused).error) is RollbackError
    assert market.price(77777).value == 200


def test_a_restart_hears_what_happened_meanwhile_before_it_answers(stage, state, history):
    stage.change([(77777, stage.priced("c", 300), NOW, None)])
    assert stage.subscribe(state_dir=state).price(77777).value == 300


def test_a_restart_during_an_outage_answers_as_if_it_had_never_stopped(stage, state, history):
    down = f"mqtt://127.0.0.1:{free_port()}"
    market = stage.subscribe(
        url=down, url_map={stage.broker.url: down}, state_dir=state, timeout=0.1
    )
    assert market.price(77777).value == 200
    assert await_event(market, LinkLost).broker == down


@pytest.mark.slow
def test_the_floor_outlives_the_stored_announcements(stage, state, history):
    stage.clock.advance(2 * DAY)
    replay(stage, history)
    with pytest.raises(RollbackError, match="which the state directory remembers"):
        stage.subscribe(state_dir=state, timeout=SHORT)
    stage.announce([(77777, stage.priced("c", 300), NOW, None)])
    assert stage.subscribe(state_dir=state).price(77777).value == 300


@pytest.mark.slow
def test_the_market_outlives_the_stored_announcements(stage, state, history):
    stage.clock.advance(2 * DAY)
    stage.announce([(77777, stage.stream("a"), NOW, None)], market="other")
    with pytest.raises(WrongMarketError, match="state directory is that of 'test-market'"):
        stage.subscribe(state_dir=state, timeout=SHORT)


def test_the_floor_outlives_the_stored_price(stage, state):
    a = stage.priced("a", 100)
    recorded = stage.prices(a, "daily", series(NOW, [1], DAY))
    stage.prices(a, "daily", series(NOW, [2], HOUR), expires=NOW + HOUR)
    stage.announce([(77777, a, NOW, None)])
    stage.subscribe(state_dir=state).close()
    stage.clock.advance(HOUR)
    stage.send(a.daily_topic, recorded)
    market = stage.subscribe(state_dir=state)
    assert type(await_event(market, MessageRefused).error) is RollbackError
    assert market.forecast(77777) == []


@pytest.mark.slow
def test_the_floor_outlives_the_signer_of_the_stored_messages(stage, state):
    a, lasting = stage.priced("a", 100), stage.signs.signer
    full, changes = stage.announce([(77777, a, NOW, None)])
    revoked = pki.issue_signer(stage.signs.ca, "revoked signer", NOW - DAY)
    stage.signs.signer = Signer(revoked.key, revoked.certificate)
    stage.change([(77777, stage.priced("b", 200), NOW, None)])
    stage.subscribe(state_dir=state).close()

    crl = pki.make_crl(stage.signs.ca, [revoked.certificate.serial_number], NOW - HOUR)
    trust = Trust.from_pem(stage.signs.trust_pem + crl)
    replay(stage, (full, changes))
    with pytest.raises(RollbackError, match="state directory remembers"):
        stage.subscribe(state_dir=state, trust=trust, timeout=SHORT)

    # Withholding the changes is a rollback too.
    stage.send(stage.changes_topic, b"")
    with pytest.raises(RollbackError, match="lacks the changes"):
        stage.subscribe(state_dir=state, trust=trust, timeout=SHORT, grace=0.1)

    stage.signs.signer = lasting
    stage.announce([(77777, stage.priced("b", 201), NOW, None)])
    assert stage.subscribe(state_dir=state, trust=trust).price(77777).value == 201


def test_what_is_verified_is_on_disk_without_waiting_for_a_clean_end(stage, state, history):
    market = stage.subscribe(state_dir=state)
    c = stage.priced("c", 300)
    stage.change([(77777, c, NOW, None)])
    await_event(market, PriceChanged, stream=c)
    stage.send(stage.changes_topic, b"marker")
    await_event(market, MessageRefused)
    assert b">300<" in (state / "prices.state").read_bytes()
    assert b"id-c" in (state / "changes.state").read_bytes()


def test_only_its_owner_can_read_the_state(state, history):
    modes = {path.name: path.stat().st_mode & 0o777 for path in (state, *state.iterdir())}
    assert modes == {
        "state": 0o700,
        "full.state": 0o600,
        "changes.state": 0o600,
        "prices.state": 0o600,
    }


@pytest.mark.parametrize("name", ["full", "changes", "prices"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data.replace(b"market", b"marked", 1)],
    ids=["emptied", "cut", "altered"],
)
def test_a_damaged_file_is_named_and_left_as_it_is(stage, state, history, name, damage):
    file = state / f"{name}.state"
    file.write_bytes(damaged := damage(file.read_bytes()))
    with pytest.raises(StateError, match=rf"{name}\.state is damaged"):
        stage.subscribe(state_dir=state)
    assert file.read_bytes() == damaged


@pytest.mark.parametrize("name", ["full", "prices"])
def test_stored_messages_are_verified_again(stage, state, history, name):
    directory = StateDirectory(state)
    forged = [replace(r, payload=r.payload.replace(b"id-b", b"id-x")) for r in directory.read(name)]
    directory.write(name, forged)
    directory.close()
    with pytest.raises(StateError, match="altered after it was signed"):
        stage.subscribe(state_dir=state)


def test_a_later_format_is_not_mistaken_for_damage(stage, state, history):
    file = state / "full.state"
    file.write_bytes(file.read_bytes().replace(b"state 1 ", b"state 2 ", 1))
    with pytest.raises(StateError, match="has format 2"):
        stage.subscribe(state_dir=state)


def test_the_state_of_another_market_is_refused(stage, state, history):
    with pytest.raises(StateError, match="market 'test-market', not 'mine'"):
        stage.subscribe(state_dir=state, market="mine")


def test_two_subscribers_cannot_share_a_state_directory(stage, state, history):
    stage.subscribe(state_dir=state)
    with pytest.raises(StateError, match="in use"):
        stage.subscribe(state_dir=state)


def test_a_file_is_no_state_directory(stage, state):
    state.write_text("notes")
    with pytest.raises(StateError, match="as a state directory"):
        stage.subscribe(state_dir=state, trust=Publisher().trust)


def test_a_full_disk_is_an_event_that_spoils_neither_answers_nor_state(
    stage, state, history, monkeypatch
):
    def no_space(descriptor):
        raise OSError(28, "No space left on device")

    market, before = stage.subscribe(state_dir=state), (state / "changes.state").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_space)
        stage.change([(77777, stage.stream("b"), NOW, NOW + HOUR)])
        assert "No space left" in await_event(market, StateNotSaved).reason
        stage.clock.advance(HOUR)
        assert await_event(market, StreamSwitched).stream is None
        assert (state / "changes.state").read_bytes() == before
    market.close()
    assert b"13:00:00" in (state / "changes.state").read_bytes()
