"""No wrong clock and no stolen key keeps a subscriber from the real market."""

import pytest

from ecogrid import Trust
from ecogrid.clock import SimulatedClock
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.market import Market
from ecogrid.market.parties import PUBLISHER
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import Update
from ecogrid.model.times import from_micros
from ecogrid.transport.access import Access
from ecogrid.wire.announcements import Draft
from ecogrid.wire.signer import Signer
from support.environment import wait_until
from support.listening import Listening
from support.markets import DAY, MINUTE, NOON
from support.signing import members
from support.trouble import SLOT, YEAR, answer, await_answer, await_behind

pytestmark = pytest.mark.slow
FULL = "ecogrideu.membership.full"


@pytest.mark.parametrize("restored", [True, False])
def test_a_market_clock_that_was_a_year_ahead_locks_nobody_out(scene, tmp_path, restored):
    scene.serve()
    scene.back_up()
    running, stopped = (scene.subscribe(state_dir=tmp_path / name) for name in "xy")
    oldest = scene.ask("SELECT min(sequence) FROM messages")
    scene.stop()
    scene.clock.advance(YEAR)
    scene.serve()
    for optimizer in (running, stopped):
        await_answer(optimizer, "a", 100)
    stopped.close()
    wait_until(lambda: "clock" in scene.alarms(), "an alarm")
    assert scene.ask("SELECT min(sequence) FROM messages") == oldest

    scene.clock.set(NOON + SLOT)
    if restored:
        scene.restore()
        scene.serve()
    scene.move()
    await_answer(running, "b", 900)
    await_answer(scene.subscribe(state_dir=tmp_path / "y"), "b", 900)


def test_a_clock_that_leaps_under_a_running_market_raises_an_alarm(scene):
    scene.serve()
    assert "clock" not in scene.alarms()
    scene.go(YEAR)
    wait_until(lambda: "clock" in scene.alarms(), "an alarm")


def forge(scene, stolen, *, issued):
    """Put household 7 on `b`, under a sequence of years ahead."""
    market, ahead = scene.market, NOON + 5 * YEAR
    stamp = Stamp(market.settings.market.id, int(ahead.timestamp()) * 1000, issued, ahead + DAY)
    draft = Draft(Update.FULL, members([(7, market.streams.list()[1].announced, NOON, None)]))
    full = draft.sign(stamp, Signer.from_pem(stolen, stolen))
    login = Access(PUBLISHER, market.directory.broker_password.read_text())
    with Listening(market.settings.broker.url, login, FULL) as thief:
        thief.wait_connected().link.publish(FULL, full)
        thief.wait_for(FULL, full)


@pytest.mark.parametrize("issued", [NOON, NOON + 5 * YEAR], ids=["dated now", "dated ahead"])
def test_a_revoked_keys_full_does_not_bar_the_real_market(scene, tmp_path, issued):
    scene.serve()
    files, keys = scene.market.directory, scene.market.keys
    optimizer = scene.subscribe(state_dir=tmp_path / "state")
    forge(scene, files.signer.read_bytes(), issued=issued)
    kinds = "StreamSwitched", "MessageRefused", "MembershipBehind"
    wait_until(lambda: type(optimizer.next_event(0.01)).__name__ in kinds)
    optimizer.close()

    leaked = keys.signer().certificate.serial_number
    keys.rotate()
    keys.revoke(leaked)
    trust = Trust.from_file(files.trust, crl=files.crl)
    scene.go(SLOT)
    await_answer(scene.subscribe(trust=trust, state_dir=tmp_path / "state"), "a", 100)


def test_a_running_subscriber_drops_a_revoked_signer_and_remembers_that(scene, tmp_path):
    scene.serve()
    keys, sieve, stolen = (
        scene.market.keys,
        scene.sieve(),
        scene.market.directory.signer.read_bytes(),
    )
    optimizer = scene.subscribe(sieve, state_dir=tmp_path / "state")
    leaked = keys.signer().certificate.serial_number
    sieve.withheld = lambda topic: not topic.endswith("crl")
    keys.rotate()
    keys.revoke(leaked)
    await_behind(optimizer)
    sieve.withheld = lambda topic: topic.endswith("crl")
    await_answer(optimizer, "a", 100)
    optimizer.close()

    again = scene.subscribe(sieve, state_dir=tmp_path / "state")
    forge(scene, stolen, issued=NOON)
    wait_until(lambda: "revoked" in str(getattr(again.next_event(0.01), "error", "")))
    assert answer(again) == ("a", 100)


def test_a_market_whose_signer_is_not_yet_valid_says_so_and_is_not_ready(scene):
    scene.serve()
    optimizer = scene.subscribe()
    with Market.open(scene.market.directory.root, clock=SimulatedClock(NOON + YEAR)) as ahead:
        ahead.keys.rotate()
    wait_until(lambda: not scene.service.ready() and "would refuse" in scene.alarms(), "an alarm")
    scene.market.keys.rotate()
    wait_until(scene.service.ready)
    scene.move()
    await_answer(optimizer, "b", 900)


def test_sequences_follow_a_clock_that_has_kept_its_time_since_a_leap(market, clock):
    outbox = Outbox(market.context)

    def lag():
        with outbox.batch() as batch:
            return clock.now() - from_micros(batch.stamp(clock.now() + DAY).sequence * 1000)

    assert lag() == 0 * MINUTE
    clock.advance(DAY)
    assert lag() == DAY
    clock.advance(59 * MINUTE)
    assert lag() == DAY
    clock.advance(MINUTE)
    assert lag() == 0 * MINUTE
